# Hire it at http://blindpeer-0.blindpeer:7250
apiVersion: v1
kind: Service
metadata:
  name: blindpeer
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: blindpeer }
  ports:
    - { name: http, port: 7250 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: blindpeer
spec:
  serviceName: blindpeer
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: blindpeer }
  template:
    metadata:
      labels: { app.kubernetes.io/component: blindpeer }
    spec:
      containers:
        - name: freehold
          args: [blindpeer]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/blindpeer.toml }
          ports:
            - { name: http, containerPort: 7250 }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
