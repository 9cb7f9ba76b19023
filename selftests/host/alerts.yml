# SPDX-License-Identifier: GPL-2.0
# For `promtool test rules`. Each case gives all the alerts that are firing at some minute.
rule_files: [../../userspace/dist/klease-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart raises nothing
    interval: 1m
    input_series:
      - {series: 'klease_up{instance="a"}', values: 1 1 0 stale 1x9}
      - {series: 'klease_quorum{instance="a"}', values: 1 1 stale _ 0 1x8}
      - {series: 'klease_voters{instance="a"}', values: 3x12}
      - {series: 'klease_voters_up{instance="a"}', values: 3 3 stale _ 0 3x8}
      - {series: 'klease_peer_up{instance="b", peer="a"}', values: 1 1 0 0 1x9}
      - {series: 'klease_peer_paths_up{instance="b", peer="a"}', values: 3 3 0 0 3x9}
      - {series: 'klease_store_error{instance="a"}', values: 0x12}
      - {series: 'klease_change_stage{instance="a"}', values: 0x40}
      - {series: 'node_textfile_mtime_seconds{instance="a", file="klease.prom"}', values: 0+60x12}
      - {series: 'node_textfile_mtime_seconds{instance="a", file="apt.prom"}', values: 0x12}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 12m
        exp_samples: []

  - name: a node that has stopped
    interval: 1m
    input_series:
      - {series: 'klease_up{instance="a"}', values: 1 0x9}
      - {series: 'klease_quorum{instance="a"}', values: 1 stale}
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="KleaseNodeStopped", instance="a"}', value: 1}

  - name: a machine that has died, as it and a peer show it
    interval: 1m
    input_series:
      - {series: 'klease_up{instance="a"}', values: 1 stale}
      - {series: 'klease_up{instance="b"}', values: 1x9}
      - {series: 'klease_quorum{instance="b"}', values: 1x9}
      - {series: 'klease_voters{instance="b"}', values: 3x9}
      - {series: 'klease_voters_up{instance="b"}', values: 3 2x8}
      - {series: 'klease_peer_up{instance="b", peer="n1"}', values: 1 0x8}
      - {series: 'klease_peer_paths_up{instance="b", peer="n1"}', values: 3 0x8}
    promql_expr_test:
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="KleaseNodeGone", instance="a"}', value: 1}
          - {labels: '{alertname="KleaseVoteMissing", instance="b"}', value: 1}
          - {labels: '{alertname="KleasePeerDown", instance="b"}', value: 1}
    alert_rule_test:
      - alertname: KleasePeerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: b, peer: n1, severity: warning}
            exp_annotations: {summary: The node on b has lost touch with n1.}

  - name: a file that nothing writes any more
    interval: 1m
    input_series:
      - {series: 'klease_up{instance="a"}', values: 1x9}
      - {series: 'node_textfile_mtime_seconds{instance="a", file="/var/klease.prom"}', values: 0x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="KleaseMetricsStale", instance="a"}', value: 1}

  - name: faults of nodes that run
    interval: 1m
    input_series:
      - {series: 'klease_quorum{instance="a"}', values: 0x40}
      - {series: 'klease_voters{instance="a"}', values: 3x40}
      - {series: 'klease_voters_up{instance="a"}', values: 1x40}
      - {series: 'klease_peer_up{instance="b", peer="n1"}', values: 1x40}
      - {series: 'klease_peer_paths_up{instance="b", peer="n1"}', values: 2x40}
      - {series: 'klease_store_error{instance="c"}', values: 28x40}
      - {series: 'klease_change_stage{instance="d"}', values: 1x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="KleaseNoQuorum", instance="a"}', value: 1}
          - {labels: '{alertname="KleaseNetworkDown", instance="b"}', value: 1}
          - {labels: '{alertname="KleaseCannotStore", instance="c"}', value: 1}
          - {labels: '{alertname="KleaseChangeStuck", instance="d"}', value: 1}

  - name: a service that runs on one node, and one that runs on none
    interval: 1m
    input_series:
      - {series: 'klease_service_running{instance="a", service="web"}', values: 1x12}
      - {series: 'klease_service_running{instance="b", service="web"}', values: 0x12}
      - {series: 'klease_service_running{instance="b", service="db"}', values: 0x12}
      - {series: 'klease_service_fit{instance="b", service="web"}', values: 1x12}
      - {series: 'klease_service_fit{instance="b", service="db"}', values: 0x12}
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="KleaseServiceDown", service="db"}', value: 1}
          - {labels: '{alertname="KleaseServiceUnfit", service="db"}', value: 1}

  - name: standbys, files, and a service that was stopped on purpose
    interval: 1m
    input_series:
      - {series: 'klease_service_running{instance="a", service="web"}', values: 1x20}
      - {series: 'klease_service_fit_standbys{instance="a", service="web"}', values: 0x20}
      - {series: 'klease_service_running{instance="a", service="mail"}', values: 1x20}
      - {series: 'klease_service_fit_standbys{instance="a", service="mail"}', values: 1x20}
      - {series: 'klease_service_files_differ{instance="a", service="mail"}', values: 1x20}
      - {series: 'klease_service_running{instance="a", service="db"}', values: 0x20}
      - {series: 'klease_service_stopped{instance="a", service="db"}', values: 1x20}
      - {series: 'klease_service_fit_standbys{instance="a", service="db"}', values: 0x20}
      - {series: 'klease_service_current_copies{instance="a", service="db"}', values: 1x20}
      - {series: 'klease_service_current_copies{instance="a", service="web"}', values: 2x20}
      - {series: 'klease_service_unknown_nodes{instance="b", service="db"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="KleaseNoFitStandby", service="web"}', value: 1}
          - {labels: '{alertname="KleaseFilesDiffer", service="mail"}', value: 1}
          - {labels: '{alertname="KleaseOneCurrentCopy", service="db"}', value: 1}
          - {labels: '{alertname="KleaseNodesUnknown"}', value: 1}
