"""An OAI download to an ordinary manifest: DICOM, clinical tables, registration and segmentation."""
