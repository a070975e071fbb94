# From the repository's root: docker build -f deploy/Dockerfile -t hindcast .

FROM node:20-bookworm-slim AS page
COPY node/web/package.json node/web/package-lock.json /web/
RUN npm --prefix /web ci --no-audit --no-fund

FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libvpx-dev pkg-config
WORKDIR /source
COPY . .
COPY --from=page /web/node_modules/hls.js node/web/node_modules/hls.js
RUN deploy/debian/build /package

FROM debian:bookworm-slim
COPY --from=build /package /package
RUN apt-get update \
    && apt-get install -y --no-install-recommends /package/*.deb ca-certificates curl ffmpeg \
    && rm -rf /package /var/lib/apt/lists/* \
    && install -d -o hindcast -g hindcast -m 700 /var/lib/hindcast
USER hindcast
ENV HINDCAST_DATA=/var/lib/hindcast HINDCAST_HTTP=0.0.0.0:4780
VOLUME /var/lib/hindcast
EXPOSE 4747/tcp 4747/udp 4780/tcp
HEALTHCHECK CMD ["curl", "--fail", "--silent", "http://127.0.0.1:4780/healthz"]
ENTRYPOINT ["hindcast"]
CMD ["node"]
