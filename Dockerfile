# One image for the API, a database host with its agent, and a backup host.
FROM node:24-bookworm-slim AS build
WORKDIR /src
COPY . .
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM postgres:17-bookworm
COPY --from=build /src/package.json /opt/pgmuster/
COPY --from=build /src/bin /opt/pgmuster/bin
COPY --from=build /src/dist /opt/pgmuster/dist
COPY --from=build /src/node_modules /opt/pgmuster/node_modules
COPY deploy/database-host.sh deploy/backup-host.sh /usr/local/bin/
RUN ln -s /opt/pgmuster/bin/pgmuster /usr/local/bin/pgmuster \
  && install -d -o postgres -g postgres /var/lib/pgmuster /backups /restores
USER postgres
ENV PGMUSTER_HOME=/var/lib/pgmuster
STOPSIGNAL SIGTERM
ENTRYPOINT []
CMD ["pgmuster", "server"]
