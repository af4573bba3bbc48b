# Apps name both: FREEHOLD_URL=http://executor-0.executor:7233,http://executor-1.executor:7233
apiVersion: v1
kind: Service
metadata:
  name: executor
spec:
  clusterIP: None
  selector: { app.kubernetes.io/component: executor }
  ports:
    - { name: http, port: 7233 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: executor
spec:
  serviceName: executor
  replicas: 2
  # None is ready without the others.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: executor }
  template:
    metadata:
      labels: { app.kubernetes.io/component: executor }
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/component: executor }
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: executor }
      containers:
        - name: freehold
          args: [executor]
          env:
            - { name: FREEHOLD_CONFIG, value: /etc/freehold/executor.toml }
            - { name: INVITES, value: /invites }
            - { name: FREEHOLD_SWARM_BOOTSTRAP, value: 'bootstrap-0.bootstrap:49737' }
          ports:
            - { name: http, containerPort: 7233 }
            - { name: swarm, containerPort: 49740, protocol: UDP }
          resources:
            requests: { cpu: 250m, memory: 1Gi }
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
# One stays to take the runs of the other.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: executor
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: executor }
