"""The Kubernetes manifests fit the schemas, and every deployment file fits the product. Needs no Docker."""

import copy
import importlib

import pytest
import yaml
from kubernetes_validate.utils import ValidationError, all_versions, validate
from support import ROOT

from codedtrack import cli
from codedtrack.common import settings
from codedtrack.common.io.mqtt import address
from codedtrack.common.net import transport
from codedtrack.common.options import Network

KUBERNETES = ROOT / "deploy" / "kubernetes"
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yml").read_text())
RESOURCES = {
    f"{resource['kind']}/{resource['metadata']['name']}": resource
    for name in KUSTOMIZATION["resources"]
    for resource in yaml.safe_load_all((KUBERNETES / name).read_text())
}
ROLES = ("observer", "encoder", "worker", "monitor", "dashboard")
LINKS = [link for link in vars(transport).values() if isinstance(link, transport.Channel)]
VARIABLES = {
    settings.variable(name)
    for role in ROLES
    for name in settings.names(*importlib.import_module(f"codedtrack.cli.{role}").GROUPS)
} | {"CODEDTRACK_CONFIG", address.USERNAME, address.PASSWORD}


def services(name):
    return yaml.safe_load((ROOT / name).read_text())["services"]


def pod(role):
    return RESOURCES[f"Deployment/codedtrack-{role}"]["spec"]["template"]


def test_the_kustomization_lists_every_manifest():
    assert {path.name for path in KUBERNETES.iterdir()} == {"kustomization.yml", *KUSTOMIZATION["resources"]}


@pytest.mark.parametrize("version", [all_versions()[0], all_versions()[-1]])
@pytest.mark.parametrize("name", RESOURCES)
def test_manifests_fit_the_schemas(name, version):
    assert version.startswith(validate(RESOURCES[name], version, strict=True))


@pytest.mark.parametrize(
    "damage",
    [
        lambda spec: spec.update(replicas="six"),
        lambda spec: spec.pop("selector"),
        lambda spec: spec["template"]["spec"]["containers"][0].update(livenesProbe={}),
    ],
    ids=["wrong type", "missing field", "misspelt field"],
)
def test_a_broken_manifest_does_not(damage):
    broken = copy.deepcopy(RESOURCES["Deployment/codedtrack-worker"])
    damage(broken["spec"])
    with pytest.raises(ValidationError):
        validate(broken, all_versions()[-1], strict=True)


@pytest.mark.parametrize("role", ["encoder", "monitor"])
def test_kubernetes_services_lead_to_every_port_of_their_role(role):
    host = RESOURCES["ConfigMap/codedtrack"]["data"][settings.variable(role)]
    service = RESOURCES[f"Service/{host}"]["spec"]
    assert service["selector"] == pod(role)["metadata"]["labels"]
    assert {port["port"] for port in service["ports"]} == {
        transport.address(Network(), link)[1] for link in LINKS if link.server == role
    }


@pytest.mark.parametrize("role", ROLES)
def test_a_role_gets_its_own_secret_and_its_peers_public_keys(role):
    own = "subscriber" if role == "dashboard" else role
    peers = {link.server for link in LINKS if own in link.clients}
    peers |= {client for link in LINKS if link.server == own for client in link.clients}
    needed = {f"{own}.secret", *(f"{name}.key" for name in (own, *peers))}
    for name in ("deploy/compose.keys.yml", "deploy/stack.yml"):
        given = services(name)[role]["secrets"]
        assert {each if isinstance(each, str) else each["source"] for each in given} == needed, name
    (keys,) = (volume["secret"] for volume in pod(role)["spec"]["volumes"] if "secret" in volume)
    assert {item["path"] for item in keys["items"]} == needed


@pytest.mark.parametrize("role", ROLES)
def test_every_flag_and_variable_exists(role):
    (container,) = pod(role)["spec"]["containers"]
    variables = {*RESOURCES["ConfigMap/codedtrack"]["data"], *(v["name"] for v in container.get("env", []))}
    commands = [container["args"]]
    for path in (ROOT / "docker-compose.yml", *(ROOT / "deploy").glob("*.yml")):
        service = services(path).get(role, {})
        variables |= service.get("environment", {}).keys()
        commands += [service["command"]] if "command" in service else []
    assert variables <= VARIABLES
    assert [cli._parser(role).parse_args(command).command for command in commands] == [role] * 3
