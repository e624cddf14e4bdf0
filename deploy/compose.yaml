# Six nodes, two coordinators on PostgreSQL and an S3 gateway, with TLS, on one Docker host.
#
#   echo "CATALOG_PASSWORD=$(openssl rand -hex 20)" > deploy/.env
#   docker compose -f deploy/compose.yaml up --detach
#   docker compose -f deploy/compose.yaml exec coordinator-1 planaria bucket create default

x-planaria: &planaria
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  restart: unless-stopped
  depends_on: [coordinator-1]

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: planaria
      POSTGRES_PASSWORD: ${CATALOG_PASSWORD:?put a password of letters and digits in deploy/.env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, planaria]
      interval: 2s
      retries: 30

  coordinator-1:
    <<: *planaria
    command: planaria-container first --host coordinator-1
    environment:
      # TLS is off because this PostgreSQL image has no certificate. The traffic never leaves the Docker host.
      PLANARIA_CATALOG: postgresql://planaria:${CATALOG_PASSWORD}@postgres/planaria?sslmode=disable
      # It overrides the broker in volumes from release 0.1.0, which had a Mosquitto service.
      PLANARIA_BROKERS: &brokers mqtts://broker:8883?optional
    volumes: ["coordinator-1:/var/lib/planaria", "invitations:/invitations"]
    depends_on:
      postgres: {condition: service_healthy}

  coordinator-2:
    <<: *planaria
    command: planaria-container coordinator --host coordinator-2
    environment:
      PLANARIA_BROKERS: *brokers
    volumes: ["coordinator-2:/var/lib/planaria", &invitations "invitations:/invitations:ro"]

  gateway:
    <<: *planaria
    command: planaria-container gateway --host gateway --host localhost
    volumes: ["gateway:/var/lib/planaria", *invitations]
    ports: ["127.0.0.1:7402:7402"]

  node-1:
    <<: *planaria
    command: planaria-container node --host node-1 --name node-1
    volumes: ["node-1:/var/lib/planaria", *invitations]

  node-2:
    <<: *planaria
    command: planaria-container node --host node-2 --name node-2
    volumes: ["node-2:/var/lib/planaria", *invitations]

  node-3:
    <<: *planaria
    command: planaria-container node --host node-3 --name node-3
    volumes: ["node-3:/var/lib/planaria", *invitations]

  node-4:
    <<: *planaria
    command: planaria-container node --host node-4 --name node-4
    volumes: ["node-4:/var/lib/planaria", *invitations]

  node-5:
    <<: *planaria
    command: planaria-container node --host node-5 --name node-5
    volumes: ["node-5:/var/lib/planaria", *invitations]

  node-6:
    <<: *planaria
    command: planaria-container node --host node-6 --name node-6
    volumes: ["node-6:/var/lib/planaria", *invitations]

volumes:
  postgres:
  invitations:
  coordinator-1:
  coordinator-2:
  gateway:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
