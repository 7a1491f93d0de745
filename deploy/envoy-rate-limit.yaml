# Envoy in front of an API on port 8000, with its rate limit filter calling three replicas. Put in
# your own addresses and token. docs/envoy.md explains the filter, and docs/deploy.md the rest.
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 10000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: api }
                      rate_limits:
                        - actions:
                            - request_headers: { header_name: x-user-id, descriptor_key: user }
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: edge
                      timeout: 2s
                      failure_mode_deny: true
                      status_on_error: { code: ServiceUnavailable }
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: { cluster_name: paceline }
                          initial_metadata:
                            - { key: authorization, value: Bearer YOUR_TOKEN }
                          # These failures prove that no replica saw the call, so nothing is charged twice.
                          retry_policy:
                            retry_on: connect-failure,refused-stream,reset-before-request
                            num_retries: 5
                            # Otherwise every retry may pick a stopped replica that still counts as healthy.
                            host_selection_retry_max_attempts: 3
                            retry_host_predicate:
                              - name: envoy.retry_host_predicates.previous_hosts
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                            # Envoy also uses max_interval as each try's timeout, so it matches the filter's.
                            retry_back_off: { base_interval: 0.01s, max_interval: 2s }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: api
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8000 } } }
    - name: paceline
      connect_timeout: 1s
      # When a replica stops, many calls are retried at once. By default, only three may be.
      circuit_breakers:
        thresholds:
          - max_requests: 1000000
            max_pending_requests: 1000000
            max_retries: 1000000
      health_checks:
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 3s
          healthy_threshold: 1
          unhealthy_threshold: 1
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
      load_assignment:
        cluster_name: paceline
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50061 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50062 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50063 } } }
