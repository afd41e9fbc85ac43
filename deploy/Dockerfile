FROM python:3.12.11-slim-bookworm

# Code that is compiled for any processor serves wherever the image runs.
ENV PATH=/opt/tocsin/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/tocsin \
    NUMBA_CPU_NAME=generic \
    TOCSIN_HOST=0.0.0.0

WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY calibration calibration
COPY service service
COPY tocsin tocsin
RUN python -m venv /opt/tocsin \
    && /opt/tocsin/bin/pip install --no-cache-dir --constraint constraints.txt .
RUN useradd --uid 10001 --no-create-home tocsin \
    && install -d -o tocsin /data /var/cache/tocsin

USER 10001
# With no Redis URL, the embedded server keeps its data here.
WORKDIR /data
VOLUME /data
RUN python -c "from service.ingest import warm; warm.everything()"

EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import os, urllib.request; urllib.request.urlopen('http://127.0.0.1:%s/readyz' % os.environ.get('TOCSIN_PORT', 8080), timeout=4)"]
ENTRYPOINT ["tocsin"]
CMD ["serve"]
