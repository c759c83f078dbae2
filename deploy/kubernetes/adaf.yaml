apiVersion: apps/v1
kind: Deployment
metadata:
  name: adaf
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: adaf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adaf}
    spec:
      automountServiceAccountToken: false
      # A Service named adaf would otherwise set ADAF_PORT to tcp://...
      enableServiceLinks: false
      terminationGracePeriodSeconds: 50
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: adaf}
      containers:
        - name: adaf
          image: adaf
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: ADAF_DATABASE
              value: postgresql://adaf@adaf-postgres/adaf
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: adaf, key: POSTGRES_PASSWORD}
            - name: ADAF_API_KEYS
              valueFrom:
                secretKeyRef: {name: adaf, key: ADAF_API_KEYS}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # One worker's worst case at the default limits, with every stream open.
            limits: {memory: 6Gi}
          # Only readiness depends on the database, so an outage restarts nothing.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Lets the Service stop sending requests before the drain begins.
            preStop:
              exec: {command: [sleep, "5"]}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: adaf
spec:
  selector: {app.kubernetes.io/name: adaf}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: adaf
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: adaf}
