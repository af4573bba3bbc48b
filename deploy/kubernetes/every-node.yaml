# A patch: what every role with a data directory has.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    metadata:
      annotations: { prometheus.io/scrape: 'true' }
    spec:
      containers:
        - name: freehold
          volumeMounts:
            - { name: data, mountPath: /var/lib/freehold }
          # A member listens once it has been admitted, so this allows an hour for its invite.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 1800
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
