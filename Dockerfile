# One image for every role. It keeps to what the classic builder understands.
ARG BASE_IMAGE=python:3.11-slim
# Where pip runs. Any image with the same Python will do, such as one that holds wheels or a compiler.
ARG BUILD_IMAGE=${BASE_IMAGE}

# A stage of its own, so that other edits of pyproject.toml do not install the dependencies again.
FROM ${BUILD_IMAGE} AS requirements
COPY pyproject.toml /
RUN python -c "import tomllib; print(*tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > /requirements.txt

FROM ${BUILD_IMAGE} AS venv
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
RUN python -m venv --without-pip /opt/venv

# The base has no linker. Zig's wheel has one, for x86-64 and arm64, and needs only pip's way out.
FROM venv AS linker
ARG LINKER=ziglang==0.17.1
RUN pip --python /opt/venv/bin/python install --quiet --no-compile --target /zig $LINKER \
    && rm -r /zig/ziglang/lib

FROM venv AS dependencies
COPY --from=requirements /requirements.txt /
COPY requirements.lock /
RUN pip --python /opt/venv/bin/python install --quiet --no-compile \
        --requirement /requirements.txt --constraint /requirements.lock

FROM dependencies AS trimmed
# Nothing loads the compilers, test suites, sources, Arrow's network code, its library's two further copies,
# Pillow's AVIF, or the compiled twins of fontTools' modules. SciPy stays whole, for users' own models.
RUN cd /opt/venv/lib/python*/site-packages \
    && rm -r numba numba-* llvmlite llvmlite-* /opt/venv/bin/numba \
    && find . -type d -name tests -prune -exec rm -r {} + \
    && find . -type f -regex '.*\.\(a\|c\|cpp\|h\|pxd\|pxi\|pyi\|pyx\)' -delete \
    && rm -rf pyarrow/include pyarrow/src pyarrow/*flight* pyarrow/*s3* \
        pyarrow/libarrow_python.so pyarrow/libarrow_python.so.*.*.* PIL/_avif* pillow.libs/libavif* \
    && find fontTools -name '*.so' -delete

FROM venv AS package
COPY . /source
RUN pip --python /opt/venv/bin/python install --quiet --no-deps /source

FROM dependencies AS loops
COPY --from=linker /zig/ziglang/zig /zig
COPY --from=package /opt/venv /opt/venv
RUN /opt/venv/bin/python -m codedtrack.common.native.link /zig ld.lld \
    && cd /opt/venv && mkdir /linked && cp -r --parents lib/python*/site-packages/codedtrack/common/native/linked /linked

FROM ${BASE_IMAGE}
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
COPY --from=trimmed /opt/venv /opt/venv
# A read-only container cannot cache bytecode, and the base image has none. Importing compiles just what the
# roles load, and shows that it still loads after the trimming above.
RUN python -c "import argparse, concurrent.futures.thread, gzip, secrets, sqlite3, tomllib, \
charset_normalizer, msgpack, msgspec, numpy.ma, numpy.random, prometheus_client, pyproj, threadpoolctl, \
paho.mqtt.client, pyarrow.compute, pyarrow.csv, pyarrow.parquet, starlette.applications, zmq.auth.thread, \
scipy.linalg, scipy.sparse.csgraph, scipy.sparse.linalg, scipy.spatial, scipy.special, \
uvicorn.protocols.http.auto" \
    && mkdir /state && chown 10001:10001 /state
COPY --from=package /opt/venv /opt/venv
COPY --from=loops /linked /opt/venv
# Every module still imports, and every loop loads. This leaves no bytecode, and no font cache that is root's.
RUN python -B -m codedtrack.common.native.link && rm -rf $MPLCONFIGDIR
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["codedtrack"]
CMD ["--help"]
