import numpy as np
import pytest
from numpy.testing import assert_allclose

from codedtrack.common.errors import InputError

MIDNIGHT = 1704067200  # 2024-01-01


def gga(clock, quality=1, hdop=2.0):
    return f"GPGGA,{clock},4830.00060,S,01115.00060,W,{quality},08,{hdop},545.4,M,46.9,M,,"


def rmc(clock, day="010124", status="A"):
    return f"GNRMC,{clock},{status},4830.001,S,01115.001,W,{36000 / 1852},90.0,{day},,,A"


@pytest.mark.parametrize("order", [1, -1])
def test_the_sentences_of_one_fix_merge_at_the_finer_precision(read, sentence, order):
    log = read("".join(map(sentence, [gga("000001.50"), rmc("000001.5")][::order])))
    assert (log.time, log.feed.time_format, log.counts) == ([MIDNIGHT + 1.5], "date", {})
    assert_allclose(log.values, [[-11.25001, -48.50001, 10, 0]], atol=1e-12)


def test_noise_comes_from_gst_or_else_hdop_and_quality(read, sentence):
    bodies = [
        gga("000001"),
        "GPGST,000001,1,9,9,0,0.3,0.3,1",
        gga("000002"),
        gga("000003", 4, 1),
        rmc("000004"),
    ]
    assert_allclose(read("".join(map(sentence, bodies))).sigmas[:, 0], [0.3, 6, 0.03, np.nan])


def test_the_date_reaches_back_and_past_midnight(read, sentence):
    bodies = [gga("235958"), gga("235959"), rmc("235959", "311223"), gga("000000")]
    assert read("".join(map(sentence, bodies))).time == [MIDNIGHT - 2, MIDNIGHT - 1, MIDNIGHT]
    assert read(sentence(gga("235959")) + sentence(gga("000000"))).time == [86399, 86400]


def test_damage_and_lost_fixes_are_counted(read, sentence):
    lines = [
        "00,S,01115.0*11\r\n",
        sentence("GPGGA,,,,,,0,00,99.99,,,,,,"),
        sentence(gga("000001")),
        sentence(gga("000002")).replace("4830", "4930"),
        sentence(gga("000003"))[:30] + sentence(gga("000004")),
        sentence(gga("000005", 0)),
        sentence(gga("000006").replace("4830", "48xx")),
        "NMEA," + sentence(gga("000007")).strip() + ",1704067207000\n",
    ]
    log = read("".join(lines))
    assert (log.time, log.counts) == ([1, 4, 7], {"damaged": 4, "no_fix": 2})


def test_speed_from_vtg_and_sentences_without_checksums(read):
    log = read(f"${gga('000001')}\n$GPVTG,180.0,T,,M,{3600 / 1852},N,3.6,K\n")
    assert_allclose(log.values[0, 2:], [0, -1], atol=1e-12)


def test_rmc_with_wrong_checksums_gives_only_the_date(read, sentence):
    log = read("".join(sentence(gga(clock)) + f"${rmc(clock)}*00\n" for clock in ("000001", "000002")))
    assert (log.time, log.counts) == ([MIDNIGHT + 1, MIDNIGHT + 2], {"damaged": 2})
    assert np.isnan(log.values[:, 2:]).all()


def test_a_receiver_that_never_had_a_fix(read, sentence):
    with pytest.raises(InputError, match="receiver has no fix"):
        read(sentence(rmc("000001", status="V")))
