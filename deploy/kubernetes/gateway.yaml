# Name it in grants as http://gateway-0.gateway:7400. It starts once the secret freehold-gateway exists.
apiVersion: v1
kind: Service
metadata:
  name: gateway
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: gateway }
  ports:
    - { name: http, port: 7400 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gateway
spec:
  serviceName: gateway
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/component: gateway }
    spec:
      containers:
        - name: freehold
          args: [gateway]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/gateway.toml }
          envFrom:
            - secretRef: { name: freehold-gateway }
          ports:
            - { name: http, containerPort: 7400 }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
