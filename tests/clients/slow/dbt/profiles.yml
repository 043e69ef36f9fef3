dgp:
  target: local
  outputs:
    local:
      type: postgres
      host: 127.0.0.1
      port: "{{ env_var('PGPORT') | int }}"
      user: dgp
      password: ""
      dbname: dgp
      schema: analytics
