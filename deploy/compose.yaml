# A whole circle on one machine, with a vendor of each kind. It survives the loss of a container, and not of the machine.
# From the root of the repository: docker compose -f deploy/compose.yaml up -d

x-role: &role
  image: freehold
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  restart: unless-stopped
  # An executor hands its runs off first.
  stop_grace_period: 60s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']

x-member: &member
  <<: *role
  depends_on:
    found: { condition: service_completed_successfully }

x-healthchecks:
  - &executor-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7233/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m
  - &witness-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7235/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m
  - &indexer-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7234/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m
  - &wake-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7240/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m
  - &blindpeer-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7250/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m
  - &gateway-is-ready
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7400/readyz').then(({ ok }) => process.exit(+!ok))"]
    start_period: 2m

services:
  bootstrap:
    <<: *role
    command: [bootstrap, --advertise, bootstrap]
    environment:
      FREEHOLD_CONFIG: /etc/freehold/bootstrap.toml
    volumes: [./config:/etc/freehold:ro]

  # Once: founds the circle in the first executor's volume, and writes the others' invites.
  found:
    <<: *role
    restart: 'no'
    entrypoint: [sh, -ec]
    command:
      - |
        [ ! -e /invites/done ] || exit 0
        freehold init --name executor-1 --bootstrap bootstrap:49737
        for name in executor-2 witness-1 witness-2 witness-3 indexer; do
          freehold invite "$${name%-*}" > "/invites/$$name"
        done
        touch /invites/done
    volumes: [executor-1:/var/lib/freehold, invites:/invites]

  executor-1:
    <<: *member
    command: [executor]
    environment:
      FREEHOLD_NAME: executor-1
      FREEHOLD_CONFIG: /etc/freehold/executor.toml
      INVITES: /invites
    volumes: [executor-1:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    ports: ['127.0.0.1:7233:7233']
    healthcheck: *executor-is-ready

  executor-2:
    <<: *member
    command: [executor]
    environment:
      FREEHOLD_NAME: executor-2
      FREEHOLD_CONFIG: /etc/freehold/executor.toml
      INVITES: /invites
    volumes: [executor-2:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    ports: ['127.0.0.1:7232:7233']
    healthcheck: *executor-is-ready

  witness-1:
    <<: *member
    command: [witness]
    environment:
      FREEHOLD_NAME: witness-1
      FREEHOLD_CONFIG: /etc/freehold/witness.toml
      INVITES: /invites
    volumes: [witness-1:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    healthcheck: *witness-is-ready

  witness-2:
    <<: *member
    command: [witness]
    environment:
      FREEHOLD_NAME: witness-2
      FREEHOLD_CONFIG: /etc/freehold/witness.toml
      INVITES: /invites
    volumes: [witness-2:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    healthcheck: *witness-is-ready

  witness-3:
    <<: *member
    command: [witness]
    environment:
      FREEHOLD_NAME: witness-3
      FREEHOLD_CONFIG: /etc/freehold/witness.toml
      INVITES: /invites
    volumes: [witness-3:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    healthcheck: *witness-is-ready

  indexer:
    <<: *member
    command: [indexer]
    environment:
      FREEHOLD_NAME: indexer
      FREEHOLD_CONFIG: /etc/freehold/indexer.toml
      INVITES: /invites
    volumes: [indexer:/var/lib/freehold, invites:/invites:ro, ./config:/etc/freehold:ro]
    ports: ['127.0.0.1:7234:7234']
    healthcheck: *indexer-is-ready

  wake:
    <<: *role
    command: [wake]
    environment:
      FREEHOLD_CONFIG: /etc/freehold/wake.toml
    volumes: [wake:/var/lib/freehold, ./config:/etc/freehold:ro]
    healthcheck: *wake-is-ready

  blindpeer:
    <<: *role
    command: [blindpeer]
    environment:
      FREEHOLD_CONFIG: /etc/freehold/blindpeer.toml
    volumes: [blindpeer:/var/lib/freehold, ./config:/etc/freehold:ro]
    healthcheck: *blindpeer-is-ready

  # Describe your API in config/gateway.toml, and add --profile gateway.
  gateway:
    <<: *role
    command: [gateway]
    environment:
      FREEHOLD_CONFIG: /etc/freehold/gateway.toml
      BILLING_TOKEN: ${BILLING_TOKEN:-}
    profiles: [gateway]
    volumes: [gateway:/var/lib/freehold, ./config:/etc/freehold:ro]
    healthcheck: *gateway-is-ready

volumes:
  invites:
  executor-1:
  executor-2:
  witness-1:
  witness-2:
  witness-3:
  indexer:
  wake:
  blindpeer:
  gateway:
