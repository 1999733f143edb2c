apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: rifo
  namespace: rifo
  labels:
    app.kubernetes.io/name: rifo
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: rifo
  # The program stays attached between two pods, so there is no gap without a surge. Two pods could
  # not share the port. A pod that does not become ready stops the update at its node.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
      maxSurge: 0
  minReadySeconds: 10
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rifo
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9743"
    spec:
      hostNetwork: true
      serviceAccountName: rifo
      priorityClassName: rifo
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      containers:
        - name: rifo
          image: rifo
          args: ["apply", "--follow", "--reload", "--listen=[$(HOST_IP)]:9743", "/etc/rifo/rifo.toml"]
          env:
            - name: HOST_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
          ports:
            - name: metrics
              containerPort: 9743
          # Not /readyz: a pod that waits for a mended file or a missing interface needs no restart.
          startupProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
            limits:
              memory: 256Mi
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            # SELinux lets no ordinary container load eBPF.
            seLinuxOptions:
              type: spc_t
            seccompProfile:
              type: RuntimeDefault
            # The kernel lets an attached program be found again only with SYS_ADMIN. A rate of
            # "auto" sends its pings with NET_RAW.
            capabilities:
              drop: ["ALL"]
              add: ["NET_ADMIN", "NET_RAW", "SYS_ADMIN"]
          volumeMounts:
            - name: settings
              mountPath: /etc/rifo
              readOnly: true
            - name: lock
              mountPath: /run/rifo
      volumes:
        - name: settings
          configMap:
            name: rifo
        # Commands on the node itself take turns with the pod through this.
        - name: lock
          hostPath:
            path: /run/rifo
            type: DirectoryOrCreate
