# One PostgreSQL server with no standby. To use your own, drop this file and change ADAF_DATABASE.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: adaf-postgres
spec:
  serviceName: adaf-postgres
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: adaf-postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/name: adaf-postgres}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: postgres:17-bookworm
          ports:
            - {name: postgres, containerPort: 5432}
          env:
            - {name: POSTGRES_USER, value: adaf}
            - {name: PGDATA, value: /var/lib/postgresql/data/cells}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: adaf, key: POSTGRES_PASSWORD}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          readinessProbe:
            exec: {command: [pg_isready, --host=127.0.0.1, --username=adaf]}
            periodSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: adaf-postgres
spec:
  # Headless, as a StatefulSet needs.
  clusterIP: None
  selector: {app.kubernetes.io/name: adaf-postgres}
  ports:
    - {name: postgres, port: 5432, targetPort: postgres}
