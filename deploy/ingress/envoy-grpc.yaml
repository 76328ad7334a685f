# Envoy in front of a backend, asking tenantgate (decision_service: envoy-grpc) about each request.
# Set the three addresses and the certificate, and run: envoy -c envoy-grpc.yaml
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 8443}
      per_connection_buffer_limit_bytes: 8388608   # Only for with_request_body, below. Envoy's default is 1 MiB.
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: /etc/ingress/cert.pem}
                    private_key: {filename: /etc/ingress/key.pem}
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                use_remote_address: true      # Or a client could choose its own address and scheme.
                max_request_headers_kb: 128   # Four tokens of 12 KB.
                upgrade_configs: [{upgrade_type: websocket}]
                early_header_mutation_extensions:
                  - name: without-forged-forwarding
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: forwarded
                        - remove: x-forwarded-for
                        - remove: x-forwarded-host
                        - remove: x-forwarded-port
                        - remove: x-forwarded-prefix
                        - remove: x-forwarded-uri
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        # Only for `sessions`. The gateway answers this request itself, and must see its body.
                        - match: {path: /.tenantgate/back-channel-logout}
                          route: {cluster: backend, timeout: 60s}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body: {max_request_bytes: 65536, pack_as_bytes: true}
                        - {match: {prefix: /}, route: {cluster: backend, timeout: 60s}}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      grpc_service:
                        envoy_grpc: {cluster_name: tenantgate}
                        timeout: 15s   # A first request may wait for keys.
                      encode_raw_headers: true   # Keeps repeated headers apart.
                      # Only for linked.body, linked.anywhere and HMAC. It holds each body back, and so stops streaming calls.
                      # Keep max_request_bytes above limits.inspected_body, and the listener's buffer limit above that.
                      # with_request_body: {max_request_bytes: 4194305, allow_partial_message: true, pack_as_bytes: true}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: tenantgate
      connect_timeout: 2s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}   # Before tenantgate's own.
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: tenantgate
        endpoints:
          - lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9191}}}}]
    - name: backend
      connect_timeout: 5s
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}}]
