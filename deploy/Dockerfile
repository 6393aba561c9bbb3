# Build from the top of a checkout: docker build -f deploy/Dockerfile -t dask-cgp .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dask_cgp /src/dask_cgp
RUN pip install --no-cache-dir --compile "/src[s3,gcs,netcdf,tables]" && rm -r /src

# Nothing is written outside /tmp.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba DASK_TEMPORARY_DIRECTORY=/tmp PYTHONUNBUFFERED=1
WORKDIR /tmp
USER 10001:10001
CMD ["dask-cgp", "--help"]
