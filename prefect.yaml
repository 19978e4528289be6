# Deployments for a Prefect work pool. Its workers need imputeflow, the plans and the workspace.
#   prefect work-pool create imputeflow --type process
#   prefect deploy --all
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
