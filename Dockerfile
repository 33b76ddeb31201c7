# Any Debian-based image with Python 3.11 or later, and its venv module.
ARG BASE=python:3.11.9-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY filters filters
COPY pmud pmud
RUN python3 -m venv /opt/pmud \
 && /opt/pmud/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM ${BASE}
COPY --from=build /opt/pmud /opt/pmud
COPY deploy/docker/simulated.toml /etc/pmud/pmud.toml
# A volume here keeps the compiled estimator. Without one, it is compiled at each start.
RUN install -d -o 10001 -g 10001 /var/cache/pmud /var/lib/pmud
# The archive lives here.
VOLUME /var/lib/pmud
ENV PATH=/opt/pmud/bin:$PATH NUMBA_CACHE_DIR=/var/cache/pmud
USER 10001:10001
EXPOSE 4712 9712
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
  CMD ["python3", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:9712/healthz', timeout=4)"]
ENTRYPOINT ["pmud"]
CMD ["run", "/etc/pmud/pmud.toml"]
