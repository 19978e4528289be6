# Deployments for a Prefect work pool. Its workers need imputeflow, the plans and the workspace.
#   prefect work-pool create imputeflow --type process
#   prefect deploy --name pbc
#   prefect worker start --pool imputeflow
name: imputeflow
pull: []

deployments:
  - name: pbc
    entrypoint: imputeflow.flows.deployed.run_plan
    parameters:
      plan: configs/pbc.yaml
      home: .imputeflow
    schedules:
      - cron: "0 6 * * 1"
        timezone: UTC
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    tags: [imputeflow]
    work_pool:
      name: imputeflow
      job_variables:
        # The folder that `plan` and `home` are relative to. Without it, a run gets a temporary one.
        working_dir: "{{ $PWD }}"

  # For workers with no disk. The record is on the team's MLflow, and each job's workspace is thrown away.
  #   docker build --tag imputeflow .
  #   prefect work-pool create containers --type docker
  #   prefect deploy --name no-disk
  - name: no-disk
    entrypoint: imputeflow.flows.deployed.run_plan
    parameters:
      plan: configs/pbc.yaml
      data: s3://lake/pbc
      # A saved imputeflow-tracking block, which has MLflow's address and credentials.
      tracking: team
    tags: [imputeflow]
    work_pool:
      name: containers
      job_variables:
        image: imputeflow
        image_pull_policy: IfNotPresent
