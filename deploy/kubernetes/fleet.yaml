# One pod for each substation. Pod pmud-N reads pmud-N.toml, and is reached at pmud-N.pmud.
# To add a substation, add its file, list it in site.toml, raise `replicas`, and apply this file again.
# Each pod reloads when its own file has changed, so the concentrator then takes the new substation in.
# A concentrator merges them all. PDCs connect to the service pmud-site.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pmud
data:
  site.toml: |
    http = { listen = "0.0.0.0:9712", hosts = ["pmud-site"] }
    stream = [{ name = "main", listen = "0.0.0.0:4712", idcode = 100, rate = 60 }]
    device = [
      { name = "pmud-0", address = "pmud-0.pmud:4712", idcode = 1, cfg3 = true },
      { name = "pmud-1", address = "pmud-1.pmud:4712", idcode = 2, cfg3 = true },
    ]
  pmud-0.toml: |
    http = { listen = "0.0.0.0:9712" }
    archive = { path = "/var/lib/pmud/archive" }
    stream = [{ name = "main", listen = "0.0.0.0:4712", idcode = 1 }]

    [[pmu]]
    station = "NORTH"
    idcode = 1
    nominal_hz = 60
    source = { type = "udp", listen = "0.0.0.0:48001", format = "native" }
    circuit = [{ name = "BUS1", channels = [0, 1, 2], rated = 7200 }]
  pmud-1.toml: |
    http = { listen = "0.0.0.0:9712" }
    archive = { path = "/var/lib/pmud/archive" }
    stream = [{ name = "main", listen = "0.0.0.0:4712", idcode = 2 }]

    [[pmu]]
    station = "SOUTH"
    idcode = 2
    nominal_hz = 60
    source = { type = "udp", listen = "0.0.0.0:48001", format = "native" }
    circuit = [{ name = "BUS1", channels = [0, 1, 2], rated = 7200 }]
---
apiVersion: v1
kind: Service
metadata:
  name: pmud
spec:
  clusterIP: None
  selector: { app: pmud }
  ports:
    - { name: c37118, port: 4712 }
    - { name: http, port: 9712 }
    - { name: adc, port: 48001, protocol: UDP }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pmud
spec:
  serviceName: pmud
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: pmud }
  template:
    metadata:
      labels: { app: pmud }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9712" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: pmud
          image: pmud:0.1.0  # build the Dockerfile, and push it to your own registry
          args: [run, "/etc/pmud/$(POD_NAME).toml", --log-format, json, --reload-on-change]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          ports:
            - { name: c37118, containerPort: 4712 }
            - { name: http, containerPort: 9712 }
            - { name: adc, containerPort: 48001, protocol: UDP }
          # No probe uses /readyz: a pod that is cut off for want of samples would never get any.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          # No CPU limit, because throttling would delay frames.
          resources:
            requests: { cpu: 250m, memory: 300Mi }
            limits: { memory: 600Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: configuration, mountPath: /etc/pmud, readOnly: true }
            - { name: compiled, mountPath: /var/cache/pmud }
            - { name: state, mountPath: /var/lib/pmud }
      volumes:
        - name: configuration
          configMap: { name: pmud }
        - name: compiled
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 11Gi }  # the archive's max_gb, and a margin
---
apiVersion: v1
kind: Service
metadata:
  name: pmud-site
spec:
  selector: { app: pmud-site }
  ports:
    - { name: c37118, port: 4712 }
    - { name: http, port: 9712 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pmud-site
spec:
  serviceName: pmud-site
  replicas: 1
  selector:
    matchLabels: { app: pmud-site }
  template:
    metadata:
      labels: { app: pmud-site }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9712" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: pmud
          image: pmud:0.1.0
          args: [run, /etc/pmud/site.toml, --log-format, json, --reload-on-change]
          ports:
            - { name: c37118, containerPort: 4712 }
            - { name: http, containerPort: 9712 }
          # No probe uses /readyz: one absent substation must not cut off the rest.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 10
          resources:
            requests: { cpu: 250m, memory: 300Mi }
            limits: { memory: 600Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: configuration, mountPath: /etc/pmud, readOnly: true }
            - { name: compiled, mountPath: /var/cache/pmud }
            - { name: state, mountPath: /var/lib/pmud }
      volumes:
        - name: configuration
          configMap: { name: pmud }
        - name: compiled
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Mi }  # for the devices' configurations
