# From the checkout: docker build -f docker/Dockerfile -t whitneygp .
FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

WORKDIR /opt/dolfinx_whitneygp
COPY . .
RUN make setup
CMD ["make", "demo"]
