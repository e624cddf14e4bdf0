# From the repository's root: docker build -f deploy/Dockerfile -t planaria .
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends build-essential
COPY . /source
# If the C kernel failed to compile, Planaria would still install but be slow. The import makes that an error.
RUN python -m venv /opt/planaria \
    && /opt/planaria/bin/pip install --no-cache-dir '/source[postgres]' \
    && /opt/planaria/bin/python -P -c 'import planaria.codec._kernel'

FROM python:3.11-slim-bookworm
# Mosquitto is only for a container with the role `broker`.
RUN apt-get update \
    && apt-get install -y --no-install-recommends mosquitto \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 7400 --home-dir /var/lib/planaria planaria \
    && install -d -o planaria -m 700 /var/lib/planaria /invitations
COPY --from=build /opt/planaria /opt/planaria
COPY deploy/container.sh /usr/local/bin/planaria-container
ENV PATH=/opt/planaria/bin:$PATH PLANARIA_HOME=/var/lib/planaria
USER planaria
EXPOSE 7400 7401 7402 8401 8883
CMD ["planaria", "--help"]
