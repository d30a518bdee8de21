# UNTESTED: this has never been applied to a cluster.
# It runs on nodes labelled tockd=server. Set the image, the sources and the interface first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tockd
data:
  tockd.toml: |
    source = ["ntp:ntp.example.net"]
    interface = ["eth0"]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tockd
spec:
  selector:
    matchLabels: { app: tockd }
  template:
    metadata:
      labels: { app: tockd }
    spec:
      nodeSelector: { tockd: server }
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: tockd
          image: tockd:0.1.0
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            # A receiver on the node also needs its devices, from a device plugin.
            capabilities:
              drop: [ALL]
              add: [NET_BIND_SERVICE, NET_RAW, NET_ADMIN, BPF, PERFMON, IPC_LOCK, SETUID, SETGID, CHOWN, DAC_READ_SEARCH]
          readinessProbe:
            httpGet: { host: 127.0.0.1, port: 9123, path: /healthz }
            periodSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 64Mi }
          volumeMounts:
            - { name: configuration, mountPath: /etc/tockd, readOnly: true }
            - { name: state, mountPath: /var/lib/tockd }
      volumes:
        - name: configuration
          configMap: { name: tockd }
        - name: state
          hostPath: { path: /var/lib/tockd, type: DirectoryOrCreate }
