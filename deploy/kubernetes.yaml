# UNTRIED: this has never been applied to a real cluster. docs/deployment.md says what it needs.
apiVersion: v1
kind: Service
metadata:
  name: quorate
spec:
  clusterIP: None
  # A node is ready only once it has found the others.
  publishNotReadyAddresses: true
  selector: {app: quorate}
  ports:
    - {name: node, port: 7401}
    - {name: acme, port: 7501}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: quorate}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quorate
spec:
  serviceName: quorate
  replicas: 4
  podManagementPolicy: Parallel
  # So that pod quorate-N is node N.
  ordinals: {start: 1}
  selector:
    matchLabels: {app: quorate}
  template:
    metadata:
      labels: {app: quorate}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: quorate}
      initContainers:
        - name: await-folder
          image: quorate
          command: [sh, -c, "until [ -e /data/copied ]; do sleep 1; done"]
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
      containers:
        - name: node
          image: quorate
          args: [node, --dir, /data/node]
          securityContext: *confined
          ports:
            - {name: node, containerPort: 7401}
            - {name: acme, containerPort: 7501}
          startupProbe:
            tcpSocket: {port: node}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            tcpSocket: {port: node}
          # Level with the others, so that a rolling update waits for each node to catch up.
          readinessProbe:
            exec:
              command: [sh, -c, 'quorate status --config /probe --timeout 2s --up "${HOSTNAME##*-}"']
            timeoutSeconds: 8
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: probe, mountPath: /probe, readOnly: true}
      volumes:
        - name: probe
          secret: {secretName: quorate-probe, optional: true}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
