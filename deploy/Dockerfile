# Build from the top of a checkout: docker build -f deploy/Dockerfile -t dask-cgp .
FROM python:3.12-slim-bookworm

COPY pyproject.toml README.md LICENSE /src/
COPY dask_cgp /src/dask_cgp
RUN pip install --no-cache-dir --compile "/src[s3,gcs,icechunk,netcdf,tables]" && rm -r /src

# Kernels are compiled here, once, for a processor that any x86 server of the last decade has.
# On ARM, build with: --build-arg CPU=generic --build-arg CPU_FEATURES=
ARG CPU=x86-64-v3
ARG CPU_FEATURES=+avx2,+fma
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=$CPU_FEATURES DASK_CGP_KERNELS=/opt/kernels
COPY deploy/compile_kernels.py /opt/
RUN NUMBA_CACHE_DIR=/opt/kernels python /opt/compile_kernels.py && chmod -R a+rX /opt/kernels

# Nothing is written outside /tmp.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba DASK_TEMPORARY_DIRECTORY=/tmp PYTHONUNBUFFERED=1
WORKDIR /tmp
USER 10001:10001
CMD ["dask-cgp", "--help"]
