apiVersion: v1
kind: Service
metadata: { name: db, namespace: prod }
spec:
  clusterIP: None
  # A pod looks its own name up before it listens, and so before it is ready.
  publishNotReadyAddresses: true
  selector: { app: db }
  ports: [{ name: internode, port: 7000 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: db, namespace: prod }
spec:
  serviceName: db
  replicas: 3
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: db } }
  template:
    metadata: { labels: { app: db } }
    spec:
      terminationGracePeriodSeconds: 30
      # The secret's files belong to fsGroup, which lets the program's user read the key.
      securityContext: { runAsNonRoot: true, fsGroup: 1993 }
      containers:
        - name: db
          image: db:1.0
          # An image that was loaded into the cluster's machines is used with no registry.
          imagePullPolicy: IfNotPresent
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: NODE_NAME, value: "$(POD).db.prod.svc.cluster.local" }
          readinessProbe: { tcpSocket: { port: 7000 }, periodSeconds: 5 }
          livenessProbe: { tcpSocket: { port: 7000 }, initialDelaySeconds: 30 }
          volumeMounts: [{ name: tls, mountPath: /tls, readOnly: true }]
      volumes: [{ name: tls, secret: { secretName: db-tls, defaultMode: 0440 } }]
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: { name: db, namespace: prod }
spec:
  secretName: db-tls
  # A group checks the service's name, and a call to one pod checks that pod's.
  dnsNames: ["db.prod.svc.cluster.local", "*.db.prod.svc.cluster.local"]
  # Each node both accepts and dials.
  usages: [digital signature, server auth, client auth]
  privateKey: { algorithm: ECDSA }
  # An issuer of type CA, which puts ca.crt in the secret.
  issuerRef: { name: db-ca, kind: Issuer }
