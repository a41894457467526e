# A nightly fit on a Prefect work pool. The worker needs ttgc installed, and resolves these paths.
deployments:
  - name: pendulum
    entrypoint: ttgc_flows.scheduled.scheduled_fit
    work_pool:
      name: fits
    pull: []
    schedules:
      - cron: "0 3 * * *"
    parameters:
      problem: "{{ $PROJECT }}/examples/pendulum.toml"
      out: "{{ $PROJECT }}/runs/nightly"
      settings:
        gap: 0.005
      keep: 30
