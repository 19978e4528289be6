# A worker's image for a Docker or Kubernetes work pool. docs/deployment.md has the deployment that uses it.
FROM python:3.11-slim

COPY pyproject.toml setup.py constraints.txt README.md LICENSE /source/
COPY imputeflow /source/imputeflow
COPY flows /source/flows
COPY tasks /source/tasks
COPY configs /source/configs
COPY expectations /source/expectations
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[delta,s3]" && rm -r /source
# So that no job compiles, under whichever account it runs.
RUN imputeflow compile

RUN useradd --create-home worker
USER worker
WORKDIR /home/worker
ENV DO_NOT_TRACK=true MLFLOW_DISABLE_TELEMETRY=true
# Put the folder of your own plans and suites in place of these two.
COPY --chown=worker configs configs
COPY --chown=worker expectations expectations
