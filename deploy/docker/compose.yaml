# Put your configuration in config/tagbridge.yaml beside this file: see ../examples.
services:
  tagbridge:
    build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
    restart: unless-stopped
    # SocketCAN needs the host's network, and `modbus.writers` needs the clients' true addresses.
    network_mode: host
    volumes:
      - ./config:/etc/tagbridge:ro
      - state:/var/lib/tagbridge
    # A port that is unplugged and plugged in again takes a restart of the container.
    # devices: ["/dev/tagbridge/ups1:/dev/tagbridge/ups1"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz')"]
      interval: 30s

volumes:
  state:
