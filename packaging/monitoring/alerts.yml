# Prometheus alert rules for ripwire. They expect the scrape job to be called "ripwire".
groups:
  - name: ripwire
    rules:
      - alert: RipwireDown
        expr: up{job="ripwire"} == 0 or ripwire_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "ripwire on {{ $labels.instance }} is not ready"
          description: "`ripwire show status` says which process is missing."

      - alert: RipwireNotForwarding
        expr: ripwire_not_forwarded == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not forward {{ $labels.family }}"
          description: "Linux's forwarding is switched off. `ripwire show status` gives the command."

      - alert: RipwireRestarting
        expr: resets(ripwire_process_uptime_seconds[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.process }} process on {{ $labels.instance }} keeps restarting"
          description: "`journalctl -u ripwire` says why."

      - alert: RipwireInterfaceDown
        expr: ripwire_interface_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is down or missing"
          description: "See `ripwire show interfaces`."

      - alert: RipwireDroppingPackets
        expr: sum by (instance, port, reason) (rate(ripwire_packets_total{fate="dropped",reason!~"blackhole|rp_filter|firewall_drop"}[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} on {{ $labels.instance }} drops packets: {{ $labels.reason }}"
          description: "`ripwire trace --reason dropped` and `ripwire top` show which."

      - alert: RipwireEgressFull
        expr: rate(ripwire_link_dropped_total{direction="tx"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} on {{ $labels.instance }} refuses outgoing frames"
          description: "The link is full, or its driver takes no redirects. See `ripwire doctor`."

      - alert: RipwireFastPathLost
        expr: ripwire_handoff{reason!="forwarding_off"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} leaves traffic to Linux: {{ $labels.reason }}"
          description: "`ripwire show status` gives the cause and the remedy."

      - alert: RipwireNeighborLost
        expr: ripwire_rip_neighbors < ripwire_rip_neighbors offset 15m
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} has lost a RIP neighbor"
          description: "See `ripwire show neighbors`."

      - alert: RipwireBfdFailed
        expr: increase(ripwire_bfd_failures_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "BFD from {{ $labels.instance }} to {{ $labels.neighbor }} has failed"
          description: "The neighbor's routes were removed. See `ripwire show neighbors`."

      # What the configuration asks RIP to ignore is no fault.
      - alert: RipwireIgnoringPackets
        expr: rate(ripwire_rip_ignored_total{reason!~"filtered|not_accepted|not_listening|not_sending|version_refused"}[10m]) > 0
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "RIP on {{ $labels.interface }} of {{ $labels.instance }} ignores input: {{ $labels.reason }}"
          description: "`ripwire show neighbors` says from whom."

      - alert: RipwireRoutesRefused
        expr: ripwire_kernel_routes_refused > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The kernel of {{ $labels.instance }} has not taken {{ $value }} RIP routes"
          description: "The log says why."

      - alert: RipwireStillDraining
        expr: ripwire_draining == 1
        for: 4h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has been draining for four hours"
          description: "`ripwire undrain` brings the transit traffic back."

      - alert: RipwireFileDiffers
        expr: ripwire_file_differs == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "The configuration file of {{ $labels.instance }} does not say what runs"
          description: "It was edited without a reload, or the reload was rolled back. The next start applies it."
