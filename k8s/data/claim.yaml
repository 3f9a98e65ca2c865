apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: nestgrad-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
