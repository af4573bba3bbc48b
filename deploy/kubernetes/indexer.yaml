# The dashboard: kubectl port-forward indexer-0 7234
apiVersion: v1
kind: Service
metadata:
  name: indexer
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: indexer }
  ports:
    - { name: http, port: 7234 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: indexer
spec:
  serviceName: indexer
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/component: indexer }
  template:
    metadata:
      labels: { app.kubernetes.io/component: indexer }
    spec:
      containers:
        - name: freehold
          args: [indexer]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/indexer.toml }
            - { name: INVITES, value: /invites }
            - { name: FREEHOLD_SWARM_BOOTSTRAP, value: 'bootstrap-0.bootstrap:49737' }
          ports:
            - { name: http, containerPort: 7234 }
            - { name: swarm, containerPort: 49740, protocol: UDP }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          volumeMounts:
            - { name: invites, mountPath: /invites, readOnly: true }
      volumes:
        - name: invites
          secret: { secretName: freehold-invites, optional: true }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
