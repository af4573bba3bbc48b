# Hire it at http://wake-0.wake:7240
apiVersion: v1
kind: Service
metadata:
  name: wake
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: wake }
  ports:
    - { name: http, port: 7240 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wake
spec:
  serviceName: wake
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: wake }
  template:
    metadata:
      labels: { app.kubernetes.io/component: wake }
    spec:
      containers:
        - name: freehold
          args: [wake]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/wake.toml }
          ports:
            - { name: http, containerPort: 7240 }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
