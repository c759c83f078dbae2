# Any Debian image whose `python` has venv and pip will do.
ARG BASE=python:3.13-slim-bookworm

FROM $BASE AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY client client
COPY service service
# The image needs no installer, and none of the packages' tests, headers or type stubs.
# Unchecked bytecode stays valid when image layers round the files' times.
RUN python -m venv /opt/adaf \
    && /opt/adaf/bin/pip install --no-cache-dir --no-compile --constraint constraints.txt ".[captures,postgres]" \
    && /opt/adaf/bin/pip uninstall --yes pip setuptools watchfiles \
    && find /opt/adaf/lib -type d -name tests -prune -exec rm -r {} + \
    && find /opt/adaf/lib -type f -regex '.*\.\(pyi\|pyx\|pxd\|c\|h\|a\)' -delete \
    && /opt/adaf/bin/python -m compileall -qq -j 0 --invalidation-mode unchecked-hash /opt/adaf/lib
COPY deploy/portable-kernels /opt/adaf/bin/
RUN ADAF_KERNEL_CACHE=/opt/adaf/kernels /bin/sh /opt/adaf/bin/portable-kernels \
    /opt/adaf/bin/python -c "from adaf.simulation.warmup import warm_kernels; warm_kernels()" \
    && chmod -R a+rX /opt/adaf

FROM $BASE
COPY --from=build /opt/adaf /opt/adaf
RUN install -d -o 10001 -g 10001 /var/lib/adaf
# Only /var/lib/adaf and /tmp are written, so the root can be read-only.
ENV PATH=/opt/adaf/bin:$PATH \
    HOME=/tmp \
    OPENBLAS_NUM_THREADS=1 \
    ADAF_KERNEL_CACHE=/opt/adaf/kernels \
    ADAF_DATABASE=sqlite:////var/lib/adaf/cells.db \
    ADAF_HOST=0.0.0.0 \
    ADAF_PORT=8000
USER 10001:10001
WORKDIR /var/lib/adaf
VOLUME ["/var/lib/adaf", "/tmp"]
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=180s CMD ["python", "-c", \
    "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['ADAF_PORT'])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["/bin/sh", "/opt/adaf/bin/portable-kernels", "adaf"]
CMD ["serve"]
