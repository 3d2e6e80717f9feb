# Four nodes and a gateway on one machine. docs/deployment.md says how to start them.
x-quorate: &quorate
  image: ${QUORATE_IMAGE:-quorate}
  user: ${QUORATE_USER:?set it to the UID:GID that owns the folder "cluster"}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *quorate
  command: node --dir /node
  restart: unless-stopped

services:
  node-1:
    <<: *node
    volumes: ["./cluster/node-1:/node"]
  node-2:
    <<: *node
    volumes: ["./cluster/node-2:/node"]
  node-3:
    <<: *node
    volumes: ["./cluster/node-3:/node"]
  node-4:
    <<: *node
    volumes: ["./cluster/node-4:/node"]
  gateway:
    <<: *quorate
    command: >-
      gateway --config /gateway --listen 0.0.0.0:7400 --credentials
      --https /gateway/chain.pem,/gateway/key.pem
    restart: unless-stopped
    volumes: ["./cluster/gateway:/gateway"]
    ports: ["127.0.0.1:${QUORATE_PORT:-7400}:7400"]
  # For `docker-compose run --rm cli status`, and so on.
  cli:
    <<: *quorate
    profiles: [cli]
    working_dir: /cluster
    environment: [QUORATE_CONFIG=/cluster/client.toml]
    volumes: ["./cluster:/cluster"]
