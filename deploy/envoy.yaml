# Envoy as a gRPC proxy for three replicas. Put in your own addresses. docs/deploy.md explains the
# settings.
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 50051 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: paceline
                # An Acquire is silent until it is granted.
                stream_idle_timeout: 0s
                http2_protocol_options:
                  # Each waiter is a stream. Once a connection is at this limit, its other calls are held back.
                  max_concurrent_streams: 100000
                  # A job whose input is not being read must not use up its connection's window.
                  initial_stream_window_size: 2097152
                  initial_connection_window_size: 1073741824
                route_config:
                  virtual_hosts:
                    - name: paceline
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route:
                            cluster: paceline
                            # Jobs, waiters and readers of results last as long as they need.
                            timeout: 0s
                            # These failures prove that no replica saw the call, so nothing is charged twice.
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset-before-request
                              num_retries: 5
                              host_selection_retry_max_attempts: 3
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: paceline
      connect_timeout: 1s
      # Each waiter, job and worker is an open request. By default, the 1,025th request of any kind fails.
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
            # All clients share these connections, so a caller that stops reading must not use up a window.
            http2_protocol_options:
              initial_stream_window_size: 2097152
              initial_connection_window_size: 1073741824
      load_assignment:
        cluster_name: paceline
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50061 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50062 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50063 } } }
