# Build from the root of the checkout: docker build -f docker/Dockerfile -t ltmor .
FROM dolfinx/dolfinx:v0.11.0

ENV MPLBACKEND=Agg \
    PIP_BREAK_SYSTEM_PACKAGES=1

WORKDIR /opt/ltmor
COPY pyproject.toml README.md LICENSE ./
COPY ltmor_dolfinx ltmor_dolfinx
# This installs the local folder, which has no version to pin.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[plot]"
COPY demos demos
COPY docker docker

# The demos write to results/ in the working directory: mount a folder at /data.
WORKDIR /data
ENTRYPOINT ["bash", "/opt/ltmor/docker/entrypoint.sh"]
CMD ["bash", "/opt/ltmor/docker/run-demos.sh"]
