# Any Debian-based image with Python 3.11 or later, and its venv module.
ARG BASE=python:3.11.9-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY filters filters
COPY pmud pmud
# numba may know a source by its time, which a layer keeps only to the second.
RUN python3 -m venv /opt/pmud \
 && /opt/pmud/bin/pip install --no-cache-dir --constraint constraints.txt . \
 && find /opt/pmud -path '*/site-packages/pmud/*.py' -exec touch -d @1700000000 {} +

FROM ${BASE}
COPY --from=build /opt/pmud /opt/pmud
COPY deploy/docker/simulated.toml /etc/pmud/pmud.toml
ENV PATH=/opt/pmud/bin:$PATH
# Code for the builder's processor.
RUN NUMBA_CACHE_DIR=/opt/compiled python3 -m pmud.daemon.compiling \
 && chmod -R a+rX /opt/compiled \
 && install -d -o 10001 -g 10001 /var/cache/pmud /var/lib/pmud
# On another processor it is compiled at the start, and a volume at /var/cache/pmud keeps the result.
ENV PMUD_COMPILED=/opt/compiled NUMBA_CACHE_DIR=/var/cache/pmud
# The archive and the devices' configurations live here.
ENV STATE_DIRECTORY=/var/lib/pmud
VOLUME /var/lib/pmud
USER 10001:10001
EXPOSE 4712 9712
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
  CMD ["python3", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:9712/healthz', timeout=4)"]
ENTRYPOINT ["pmud"]
CMD ["run", "/etc/pmud/pmud.toml"]
