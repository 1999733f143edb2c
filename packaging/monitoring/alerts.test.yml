# For `promtool test rules`: each alert fires for its own fault, and none for a healthy interface.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'rifo_state{interface="well",state="active"}', values: 1x30}
      - {series: 'rifo_state{interface="well",state="passing"}', values: 0x30}
      - {series: 'rifo_warnings{interface="well"}', values: 0x30}
      - {series: 'rifo_packets_total{interface="well",outcome="admitted"}', values: 0+1000x30}
      - {series: 'rifo_reason_packets_total{interface="well",outcome="dropped",reason="full"}', values: 0+1x30}
      - {series: 'rifo_qdisc_dropped_packets_total{interface="well"}', values: 0+1x30}
      - {series: 'rifo_state{interface="bare",state="passing"}', values: 1x30}
      - {series: 'rifo_warnings{interface="bare"}', values: 1x30}
      - {series: 'rifo_packets_total{interface="full",outcome="admitted"}', values: 0+1000x30}
      - {series: 'rifo_reason_packets_total{interface="full",outcome="dropped",reason="full"}', values: 0+50x30}
      - {series: 'rifo_qdisc_dropped_packets_total{interface="tight"}', values: 0+6000x30}
      - {series: 'rifo_state{interface="odd",state="active"}', values: 1x30}
      - {series: 'rifo_warnings{interface="odd"}', values: 1x30}
      - {series: 'rifo_warnings{interface="gone"}', values: 0x5}
      - {series: 'rifo_working{interface="well"}', values: 1x30}
      - {series: 'rifo_working{interface="bare"}', values: 0x30}
      - {series: 'rifo_working{interface="idle"}', values: 0x30}
      - {series: 'rifo_state{interface="idle",state="active"}', values: 1x30}
      - {series: 'rifo_qdisc_dropped_packets_total{interface="laned"}', values: 0+6000x30}
      - {series: 'rifo_lanes{interface="laned"}', values: 2x30}
      - {series: 'rifo_state{interface="inbound",state="passing"}', values: 1x30}
      - {series: 'rifo_download_rate_bytes_per_second{interface="inbound"}', values: 9000x30}
      - {series: 'rifo_notice{interface="inbound",code="download_broken"}', values: 1x30}
      - {series: 'rifo_switch_working{switch="well"}', values: 1x30}
      - {series: 'rifo_switch_working{switch="down"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname, interface, switch) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="RifoHasNoQueue",interface="bare"}', value: 1}
          - {labels: '{alertname="RifoIsNotWorking",interface="idle"}', value: 1}
          - {labels: '{alertname="RifoMissesDownloads",interface="inbound"}', value: 1}
          - {labels: '{alertname="RifoDropsUrgentPackets",interface="full"}', value: 1}
          - {labels: '{alertname="RifoQdiscDrops",interface="tight"}', value: 1}
          - {labels: '{alertname="RifoNeedsAttention",interface="odd"}', value: 1}
          - {labels: '{alertname="RifoWasDetached",interface="gone"}', value: 1}
          - {labels: '{alertname="RifoSwitchIsNotWorking",switch="down"}', value: 1}

  # Those of the file last for as long as their faults do.
  - interval: 1m
    input_series:
      - {series: 'rifo_config_valid{job="a",instance="well"}', values: 1x600}
      - {series: 'rifo_config_info{job="a",instance="well",state="accepted",sha256="1"}', values: 1x600}
      - {series: 'rifo_config_valid{job="a",instance="bad"}', values: 0x600}
      - {series: 'rifo_config_info{job="a",instance="bad",state="accepted",sha256="1"}', values: 1x600}
      - {series: 'rifo_config_info{job="a",instance="bad",state="refused",sha256="2"}', values: 1x600}
      - {series: 'rifo_config_info{job="b",instance="old",state="accepted",sha256="1"}', values: 1x600}
      - {series: 'rifo_config_info{job="b",instance="new",state="accepted",sha256="3"}', values: 1x600}
      - {series: 'rifo_config_unmet{instance="bare",reason="not_attached"}', values: 1x600}
      - {series: 'rifo_config_unmet{instance="set",reason="differs"}', values: 1x600}
      - {series: 'rifo_config_unmanaged{instance="left"}', values: 1x600}
    promql_expr_test:
      - expr: count by (alertname, job, instance) (ALERTS{alertstate="firing"})
        eval_time: 10h
        exp_samples:
          - {labels: '{alertname="RifoFileIsInvalid",job="a",instance="bad"}', value: 1}
          - {labels: '{alertname="RifoFilesDiffer",job="b"}', value: 1}
          - {labels: '{alertname="RifoIsNotSetUp",instance="bare"}', value: 1}
          - {labels: '{alertname="RifoDiffersFromFile",instance="set"}', value: 1}
          - {labels: '{alertname="RifoDiffersFromFile",instance="left"}', value: 1}

  # A restart of the API server is no fault.
  - interval: 1m
    input_series:
      - {series: 'rifo_pods_in_sync{instance="well"}', values: 1x30}
      - {series: 'rifo_pods_in_sync{instance="brief"}', values: 1x25 0x4}
      - {series: 'rifo_pods_in_sync{instance="cut"}', values: 1x9 0x20}
      - {series: 'rifo_pod_requests_refused{instance="well",namespace="modest"}', values: 0x30}
      - {series: 'rifo_pod_requests_refused{instance="well",namespace="greedy"}', values: 2x30}
      - {series: 'rifo_state{instance="well",state="active"}', values: 1x30}
      - {series: 'rifo_notice{instance="well",code="pod_refused"}', values: 1x30}
      - {series: 'rifo_warnings{instance="well"}', values: 1x30}
      - {series: 'rifo_state{instance="odd",state="active"}', values: 1x30}
      - {series: 'rifo_notice{instance="odd",code="pod_refused"}', values: 1x30}
      - {series: 'rifo_warnings{instance="odd"}', values: 2x30}
    promql_expr_test:
      - expr: count by (alertname, instance, namespace) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="RifoPodsAreOutOfDate",instance="cut"}', value: 1}
          - {labels: '{alertname="RifoRefusesPodRequests",instance="well",namespace="greedy"}', value: 1}
          - {labels: '{alertname="RifoNeedsAttention",instance="odd"}', value: 1}
