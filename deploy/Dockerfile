# One image for every role. From the root of the repository:
#   docker build -f deploy/Dockerfile -t freehold .
ARG NODE_IMAGE=node:24-bookworm-slim

FROM ${NODE_IMAGE} AS build
WORKDIR /opt/freehold
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM ${NODE_IMAGE}
# RocksDB links against libatomic, and a gateway or a step may speak TLS.
RUN apt-get update \
  && apt-get install -y --no-install-recommends ca-certificates libatomic1 \
  && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/freehold
COPY --from=build /opt/freehold/package.json ./
COPY --from=build /opt/freehold/node_modules node_modules
COPY --from=build /opt/freehold/dist dist
COPY examples examples
COPY deploy/entrypoint.sh /usr/local/bin/freehold-entrypoint
# A new volume takes the owner of the folder that it is mounted on.
RUN ln -s /opt/freehold/dist/cli/main.js /usr/local/bin/freehold \
  && install -d -o 10001 -g 10001 -m 700 /var/lib/freehold /invites

# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV FREEHOLD_DATA=/var/lib/freehold
ENV HOME=/tmp
VOLUME /var/lib/freehold
WORKDIR /tmp
ENTRYPOINT ["freehold-entrypoint"]
CMD ["--help"]
