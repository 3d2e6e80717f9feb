# For a job named `quorate` that scrapes a gateway's /metrics.
groups:
  - name: quorate
    rules:
      - alert: QuorateUnavailable
        expr: quorate_cluster_health{health="unavailable"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: The cluster is not serving requests.}
      - alert: QuorateGatewayDown
        expr: up{job="quorate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The gateway {{ $labels.instance }} does not answer."}
      - alert: QuorateNoMargin
        expr: quorate_cluster_margin == 0 and on (instance) quorate_cluster_health{health="ok"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: One more fault would stop the cluster.}
      - alert: QuorateNodeNotUp
        expr: quorate_node_state{state="up"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is unreachable or behind."}
      - alert: QuorateNodeMisbehaves
        expr: quorate_node_fault == 1
        labels: {severity: critical}
        annotations: {summary: "Node {{ $labels.node }} was caught: {{ $labels.kind }}."}
      - alert: QuorateServiceUnprotected
        expr: quorate_service_protected == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.service }} lacks copies."}
      - alert: QuorateRequirementUnmet
        expr: quorate_requirement_met == 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.service }} does not give {{ $labels.requester }} what it requires."}
      - alert: QuorateSlowCopy
        expr: quorate_service_latency_band > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A copy of {{ $labels.service }} is slow."}
      - alert: QuorateStreamFilling
        expr: quorate_service_stream_bytes > 256 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.service }} needs a snapshot, or its writes will be refused."}
      - alert: QuorateWatchDown
        expr: quorate_watch_down == 1
        labels: {severity: warning}
        annotations: {summary: "The nodes agree that {{ $labels.watch }} is down."}
