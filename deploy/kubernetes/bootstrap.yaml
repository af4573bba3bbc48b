# It stores nothing and serves no HTTP, so it has no volume and no probe. Members that know each other do without it.
apiVersion: v1
kind: Service
metadata:
  name: bootstrap
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: bootstrap }
  ports:
    - { name: dht, port: 49737, protocol: UDP }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bootstrap
spec:
  serviceName: bootstrap
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: bootstrap }
  template:
    metadata:
      labels: { app.kubernetes.io/component: bootstrap }
    spec:
      containers:
        - name: freehold
          args: [bootstrap]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/bootstrap.toml }
            - name: FREEHOLD_BOOTSTRAP_ADVERTISE
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          ports:
            - { name: dht, containerPort: 49737, protocol: UDP }
          resources:
            requests: { cpu: 10m, memory: 128Mi }
