# Its spec is made from packaging/monitoring/alerts.yml, and a test says when and how to make it anew.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: rifo
  namespace: rifo
spec:
  groups:
    - name: rifo
      rules:
        - alert: RifoHasNoQueue
          expr: rifo_state{state="passing"} == 1 unless ignoring (state) rifo_download_rate_bytes_per_second
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: RIFO cannot read a queue on {{ $labels.interface }}, so it passes everything.
            remedy: Put a qdisc back, or run rifo-user attach with --rate.

        - alert: RifoIsNotWorking
          expr: rifo_working == 0 and ignoring (state) rifo_state{state=~"active|observing"} == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: RIFO is attached to {{ $labels.interface }} but is not doing its job.
            remedy: The metric rifo_notice names the cause, and rifo-user status gives the remedy.

        - alert: RifoMissesDownloads
          expr: rifo_notice{code=~"download_broken|download_bypassed"} == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: What {{ $labels.interface }} receives is not being scheduled.
            remedy: Run rifo-user status, which gives the remedy.

        - alert: RifoDropsUrgentPackets
          expr: |
            sum without (outcome, reason) (rate(rifo_reason_packets_total{reason="full"}[5m]))
              / sum without (outcome) (rate(rifo_packets_total[5m])) > 0.01
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: The queue of {{ $labels.interface }} is often full, which drops every rank alike.
            remedy: Raise B, or rank less of the traffic as urgent.

        - alert: RifoQdiscDrops
          expr: rate(rifo_qdisc_dropped_packets_total[5m]) > 10 unless rifo_lanes == 2
          for: 10m
          labels:
            severity: info
          annotations:
            summary: The qdisc of {{ $labels.interface }} drops packets whatever their rank.
            remedy: Raise its limit above B, or give ranks to the traffic that has none.

        # A pod's mistaken label is no fault of the node, and has an alert of its own.
        - alert: RifoNeedsAttention
          expr: |
            (rifo_warnings > 0 and ignoring (state) rifo_state{state=~"active|observing"} == 1
              unless rifo_warnings == ignoring (code) rifo_notice{code="pod_refused"})
              or rifo_unreadable == 1
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: RIFO on {{ $labels.interface }} is not as it was attached.
            remedy: Run rifo-user doctor, which says what to do.

        - alert: RifoWasDetached
          expr: max_over_time(rifo_warnings[1h]) unless rifo_warnings
          for: 5m
          labels:
            severity: info
          annotations:
            summary: RIFO is no longer seen on {{ $labels.interface }}.
            remedy: Check rifo.service and rifo-export.service. If it was meant, this clears in an hour.

        - alert: RifoSwitchIsNotWorking
          expr: rifo_switch_working == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: The switch at {{ $labels.switch }} does not answer, or RIFO is not set up there.
            remedy: Run rifo-user tofino stats with --switch, which names the cause.

        - alert: RifoFileIsInvalid
          expr: rifo_config_valid == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: The configuration file has a mistake or cannot be read, and is not in force.
            remedy: Run rifo-user apply --dry-run on it, which names each mistake.

        - alert: RifoFilesDiffer
          expr: count by (job) (count by (job, sha256) (rifo_config_info{state="accepted"})) > 1
          for: 1h
          labels:
            severity: info
          annotations:
            summary: The hosts of {{ $labels.job }} have {{ $value }} different configuration files.
            remedy: Compare the label sha256 of rifo_config_info with what sha256sum says of your file.

        - alert: RifoIsNotSetUp
          expr: rifo_config_unmet{reason!~"differs|no_match"} == 1
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: The section {{ $labels.section }} is not in force ({{ $labels.reason }}).
            remedy: The service's log says why, as does systemctl status rifo, or /readyz.

        - alert: RifoDiffersFromFile
          expr: rifo_config_unmet{reason=~"differs|no_match"} == 1 or rifo_config_unmanaged == 1
          for: 1h
          labels:
            severity: info
          annotations:
            summary: An interface has settings that are not in the file, or a pattern matches nothing.
            remedy: Run systemctl reload rifo, or bring the file up to date.

        - alert: RifoPodsAreOutOfDate
          expr: rifo_pods_in_sync == 0
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: RIFO cannot read the API server, so it does not learn of new pods and labels.
            remedy: The log of RIFO's pod on that node says why.

        - alert: RifoRefusesPodRequests
          expr: rifo_pod_requests_refused > 0
          for: 15m
          labels:
            severity: info
          annotations:
            summary: The namespace {{ $labels.namespace }} or its pods ask for what they do not get.
            remedy: Run rifo-user rule list --json in RIFO's pod on that node, which has every refusal.
