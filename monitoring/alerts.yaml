groups:
  - name: qshare
    rules:
      - alert: QShareTenantStarved
        expr: increase(qshare_tenant_shortfalls_total[2m]) > 2
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.tenant }} wants its guarantee and is not getting it. Run "qshare tenant explain {{ $labels.tenant }}".'
      - alert: QShareTenantDegraded
        expr: qshare_tenant_degraded == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'No tree has room for {{ $labels.tenant }}.'
      - alert: QSharePromiseBroken
        expr: qshare_tenant_promise_broken == 1 unless on(instance) qshare_mode{mode="enforce"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.tenant }} lacks its guarantee. Run "qshare tenant explain {{ $labels.tenant }}".'
      - alert: QSharePromiseUnknown
        expr: qshare_tenant_promise_unknown == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'Nobody can tell whether {{ $labels.tenant }} has its guarantee. Run "qshare tenant explain {{ $labels.tenant }}".'
      - alert: QShareStrayVm
        expr: qshare_stray_vms > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A VM names a tenant that does not exist. Run "qshare status".
      - alert: QShareVmUncovered
        expr: qshare_tenant_uncovered_vms > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.tenant }} has a VM with no place. Run "qshare tenant show {{ $labels.tenant }}".'
      - alert: QShareNoLeader
        expr: max(qshare_allocator_leader) == 0 or absent(qshare_allocator_leader)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No allocator leads. Guarantees hold, and nothing can be admitted.
      - alert: QShareAllocatorFailing
        expr: qshare_allocator_problems > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The allocator cannot store its decisions. Run "qshare status".
      - alert: QShareNodeFailing
        expr: qshare_node_responsive == 0 or qshare_node_problems > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.node }} is silent or has problems. Run "qshare status".'
      - alert: QShareNotEnforcing
        expr: qshare_mode{mode="enforce"} == 0 and on(instance) qshare_tenants > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: The fabric has tenants, and is not in the mode enforce. Run "qshare mode".
      - alert: QShareHostNotEnforcing
        expr: qshare_agent_enforcing == 0 unless on(instance) qshare_agent_mode{mode!="enforce"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} enforces no guarantees. Run "qshare doctor" there.'
      - alert: QShareUnmanagedInterface
        expr: qshare_agent_unmanaged_interfaces > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has a tap of no tenant.'
