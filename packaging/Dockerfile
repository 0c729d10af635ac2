# From the repository's root: docker build -f packaging/Dockerfile -t colomoto-sbcn .
FROM colomoto/colomoto-docker:next

USER root
COPY pyproject.toml README.md LICENSE /tmp/colomoto-sbcn/
COPY colomoto_sbcn /tmp/colomoto-sbcn/colomoto_sbcn
RUN pip install --no-cache-dir /tmp/colomoto-sbcn && rm -r /tmp/colomoto-sbcn
COPY --chown=user tutorials /notebook/tutorials/colomoto-sbcn

USER user
RUN colomoto-sbcn compile
