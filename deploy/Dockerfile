# From the project's root: docker build -f deploy/Dockerfile -t streamd .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY streamd streamd
RUN python -m venv /opt/streamd && /opt/streamd/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streamd /opt/streamd
# Compiled now, and for any processor, so that the kernels load from a read-only file system on any host.
ENV PATH=/opt/streamd/bin:$PATH NUMBA_CPU_NAME=generic
RUN python -I -m streamd.engine.startup && install -d -o 10001 -g 10001 -m 700 /var/lib/streamd
USER 10001:10001
VOLUME /var/lib/streamd
EXPOSE 9877
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9877/-/healthy', timeout=5)"]
ENTRYPOINT ["streamd"]
CMD ["run", "--config", "/etc/streamd/streamd.yaml", "--state-dir", "/var/lib/streamd", "--listen", "0.0.0.0:9877"]
