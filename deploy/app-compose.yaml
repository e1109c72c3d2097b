# An app with its own login, whose replicas share one coatcheck. Put this file beside the app's Dockerfile, and then:
#
#   docker build -t coatcheck:local /path/to/coatcheck
#   echo "COATCHECK_KEYS=$(docker run --rm coatcheck:local keys new)" >> .env
#   echo "COATCHECK_ADMIN_TOKEN=$(docker run --rm coatcheck:local keys new)" >> .env
#   docker compose -f app-compose.yaml up
#
# Keep .env out of the app's repository and image. Without its key, the sessions and connections do not open.
services:
  app:
    build: .
    ports: ["127.0.0.1:3000:3000"]
    environment:
      COATCHECK_URL: http://coatcheck:4181
      COATCHECK_ADMIN_TOKEN: ${COATCHECK_ADMIN_TOKEN:?}
    depends_on: [coatcheck]
  coatcheck:
    image: coatcheck:local
    pull_policy: never
    # No port is published, so only the app can reach it.
    command: [serve, --admin-listen, ":4181"]
    environment:
      COATCHECK_KEYS: ${COATCHECK_KEYS:?}
      COATCHECK_ADMIN_TOKEN: ${COATCHECK_ADMIN_TOKEN:?}
    volumes: ["coatcheck-data:/data"]
    restart: unless-stopped
    # A stop waits 10 s for requests, and then up to 45 s for rotated tokens to be stored.
    stop_grace_period: 60s
volumes:
  coatcheck-data:
