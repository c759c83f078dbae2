# Two replicas, on ports 8000 and 8001, that share one PostgreSQL. See docs/operations.md.
name: adaf

x-replica: &replica
  image: ${ADAF_IMAGE:-adaf}
  pull_policy: never
  environment:
    ADAF_API_KEYS: ${ADAF_API_KEYS:?set ADAF_API_KEYS to a comma-separated list of keys}
    ADAF_DATABASE: postgresql://adaf@postgres/adaf
    # Apart from the URL, the password needs no escaping.
    PGPASSWORD: &password ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
  depends_on:
    postgres:
      condition: service_healthy
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # One worker's worst case at the default limits, with every stream open.
  mem_limit: 6g
  stop_grace_period: 45s
  restart: unless-stopped

services:
  adaf-1:
    <<: *replica
    build: ..
    ports: ["${ADAF_BIND:-127.0.0.1}:8000:8000"]

  adaf-2:
    <<: *replica
    ports: ["${ADAF_BIND:-127.0.0.1}:8001:8000"]

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
    environment:
      POSTGRES_USER: adaf
      POSTGRES_PASSWORD: *password
    volumes: ["cells:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, because the server that sets up a new database listens on a socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=adaf]
      interval: 3s
      retries: 20
    restart: unless-stopped

volumes:
  cells:
