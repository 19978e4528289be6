# Deployments for a Prefect work pool. Its workers need imputeflow, the plans and the workspace.
#   prefect work-pool create imputeflow --type process
#   prefect deploy --all
#   prefect worker start --pool imputeflow
name: imputeflow
pull: []

deployments:
  - name: pbc
    entrypoint: flows/deployed.py:run_plan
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
