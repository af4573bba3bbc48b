# A witness is ready only while it may vote and is connected to a majority.
apiVersion: v1
kind: Service
metadata:
  name: witness
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: witness }
  ports:
    - { name: http, port: 7235 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: witness
spec:
  serviceName: witness
  replicas: 3
  # None is ready without the others.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: witness }
  template:
    metadata:
      labels: { app.kubernetes.io/component: witness }
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/component: witness }
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: witness }
      containers:
        - name: freehold
          args: [witness]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/witness.toml }
            - { name: INVITES, value: /invites }
            - { name: FREEHOLD_SWARM_BOOTSTRAP, value: 'bootstrap-0.bootstrap:49737' }
          ports:
            - { name: http, containerPort: 7235 }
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
---
# Two of three, or four of five, keep the quorum.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: witness
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: witness }
