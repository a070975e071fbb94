# Three nodes that record the channel `news`:
#
#   cd deploy && docker compose up --build --detach
#   docker compose exec one hindcast invite --record
#   docker compose exec two hindcast join LINK      # and the same on three

#   ffmpeg -re -i film.mp4 -c copy -f mpegts 'udp://127.0.0.1:5000?pkt_size=1316'
#
# Then open http://127.0.0.1:4780/. Playback needs no token, as the ports are on loopback alone, and peers can
# reach the nodes only from within this network.

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

x-settings: &settings
  HINDCAST_PAYLOADS: files
  HINDCAST_OPEN_PLAYBACK: "true"

services:
  one:
    <<: *node
    environment:
      <<: *settings
      HINDCAST_PUBLISH: '[{ name = "news", from = "udp://0.0.0.0:5000", replicas = 2, public = true }]'
    ports: ["127.0.0.1:4780:4780", "127.0.0.1:5000:5000/udp"]
    volumes: ["one:/var/lib/hindcast"]
  two:
    <<: *node
    environment:
      <<: *settings
      HINDCAST_PEER: one three
    ports: ["127.0.0.1:4781:4780"]
    volumes: ["two:/var/lib/hindcast"]
  three:
    <<: *node
    environment:
      <<: *settings
      HINDCAST_PEER: one two
    ports: ["127.0.0.1:4782:4780"]
    volumes: ["three:/var/lib/hindcast"]

volumes:
  one:
  two:
  three:
