# SPDX-License-Identifier: GPL-2.0
# Prometheus alerts for the output of `klease metrics`, which every node is to write to
# klease.prom, in the text file directory of its node exporter, at least once a minute.
groups:
  - name: klease
    rules:
      # A node that has stopped has no other series, so no alert below would fire.
      - alert: KleaseNodeStopped
        expr: klease_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node on {{ $labels.instance }} is not running.

      - alert: KleaseNodeGone
        expr: last_over_time(klease_up[1d]) unless klease_up
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node on {{ $labels.instance }} has stopped reporting.

      # The exporter goes on serving a file that nothing writes any more.
      - alert: KleaseMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?klease\\.prom"} > 300
        labels: {severity: warning}
        annotations:
          summary: The metrics of {{ $labels.instance }} are over five minutes old.

      - alert: KleaseNoQuorum
        expr: klease_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node on {{ $labels.instance }} has no quorum, and gets no lease.

      - alert: KleaseVoteMissing
        expr: klease_voters_up < klease_voters and klease_quorum == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Not every voter would vote for {{ $labels.instance }}; see klease status.

      # A witness has no metrics of its own, so this is the one that names it.
      - alert: KleasePeerDown
        expr: klease_peer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node on {{ $labels.instance }} has lost touch with {{ $labels.peer }}.

      - alert: KleaseNetworkDown
        expr: klease_peer_paths_up < 3 and klease_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node on {{ $labels.instance }} hears {{ $labels.peer }} on one network only.

      - alert: KleaseCannotStore
        expr: klease_store_error != 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The node on {{ $labels.instance }} cannot write to its state directory.

      - alert: KleaseChangeStuck
        expr: klease_change_stage != 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A change of voters does not end on {{ $labels.instance }}; see klease status.

      - alert: KleaseServiceDown
        expr: >-
          max without (instance) (klease_service_running) == 0
          unless max without (instance) (klease_service_stopped) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service {{ $labels.service }} runs on no node; see klease services.

      - alert: KleaseServiceUnfit
        expr: klease_service_fit == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node on {{ $labels.instance }} cannot run {{ $labels.service }}.

      - alert: KleaseNoFitStandby
        expr: klease_service_fit_standbys == 0 and klease_service_running == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No node is ready to take {{ $labels.service }} over from {{ $labels.instance }}.

      - alert: KleaseFilesDiffer
        expr: max without (instance) (klease_service_files_differ) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The nodes use different files for {{ $labels.service }}; see klease services.

      - alert: KleaseOneCurrentCopy
        expr: min without (instance) (klease_service_current_copies) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Only one node has all the data of {{ $labels.service }}; see klease services.

      # The alerts above may be blind then.
      - alert: KleaseNodesUnknown
        expr: max without (service) (klease_service_unknown_nodes) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some nodes do not answer {{ $labels.instance }}; see klease-log status.
