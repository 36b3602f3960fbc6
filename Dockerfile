FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY engine engine
COPY client client
COPY service service
RUN python -m venv /opt/fyke \
 && /opt/fyke/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.11-slim
# The user is a number, so that an orchestrator can tell that it is not root.
RUN useradd --uid 10001 --user-group --no-create-home fyke \
 && install --directory --owner fyke --group fyke /var/lib/fyke /var/cache/fyke
COPY --from=build /opt/fyke /opt/fyke
USER 10001
WORKDIR /var/lib/fyke
ENV PATH=/opt/fyke/bin:$PATH \
    FYKE_CACHE_DIR=/var/cache/fyke \
    FYKE_DATA=/var/lib/fyke \
    FYKE_HOST=0.0.0.0 \
    FYKE_PORT=8000

# Kernels are compiled for the CPU that builds the image, unless this is "generic".
ARG NUMBA_CPU_NAME
RUN python -c "import fyke.rows.row_filter; fyke.warm_up(print)"

VOLUME /var/lib/fyke
EXPOSE 8000
# The start period allows for replaying a long log, and for compiling again on another CPU.
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m \
    CMD ["python", "-c", "import httpx, os; httpx.get(f'http://127.0.0.1:{os.environ[\"FYKE_PORT\"]}/readyz', trust_env=False).raise_for_status()"]
ENTRYPOINT ["fyke"]
CMD ["serve"]
