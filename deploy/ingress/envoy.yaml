# Envoy in front of a backend, asking tenantgate (decision_service: envoy) about each request.
# Set the three addresses and the certificate, and run: envoy -c envoy.yaml
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 8443}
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
                        # Only for `sessions`. These requests are for the gateway itself.
                        - match: {prefix: /.tenantgate/}
                          route: {cluster: tenantgate, timeout: 30s}
                          request_headers_to_add:   # Or a client could ask a question, and read the answer.
                            - {header: {key: x-tenantgate-direct, value: "1"}, append_action: OVERWRITE_IF_EXISTS_OR_ADD}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - {match: {prefix: /}, route: {cluster: backend, timeout: 60s}}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # All of them. Otherwise the auxiliary tokens go unchecked, and forged headers unseen.
                      allowed_headers:
                        patterns: [{safe_regex: {regex: ".*"}}]
                      http_service:   # With no path_prefix: the question's path is the request's.
                        server_uri: {uri: "http://tenantgate", cluster: tenantgate, timeout: 15s}
                        authorization_request:
                          headers_to_add: [{key: x-original-body, value: "length=%REQ(content-length)%"}]
                        authorization_response:
                          allowed_upstream_headers:   # Add each header of a route's `forward`.
                            patterns: [{prefix: x-tenantgate-}, {exact: content-type}, {exact: cookie}]
                          allowed_client_headers_on_success:
                            patterns: [{prefix: ratelimit}, {prefix: x-ms-ratelimit-}, {exact: dpop-nonce}]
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
          explicit_http_config: {http_protocol_options: {}}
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
