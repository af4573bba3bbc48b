# A patch: what every role's pod has.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      # Kubernetes would set variables after the names of services, and Freehold reads those that begin with its own.
      enableServiceLinks: false
      # An executor hands its runs off first.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        # Otherwise every start would make the keys readable to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: freehold
          image: freehold
          env:
            - name: FREEHOLD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/freehold, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: freehold }
        - name: tmp
          emptyDir: {}
