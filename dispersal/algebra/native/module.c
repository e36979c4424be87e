/* The Python face of the kernel: checks every size, then calls the arithmetic. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

#define MAX_VECTORS 256
/* Below this a call is over sooner than another thread could use the interpreter. */
#define RELEASE_GIL_BYTES (128 * 1024)

#define WORK(bytes, statement) \
    do { \
        PyThreadState *thread = (size_t)(bytes) >= RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL; \
        statement; \
        if (thread) \
            PyEval_RestoreThread(thread); \
    } while (0)

/* Pinned buffers, which no other thread can resize or free. */
typedef struct {
    Py_buffer *items;
    size_t count;
} Views;

static void release(Views *views)
{
    for (size_t i = 0; i < views->count; i++)
        PyBuffer_Release(&views->items[i]);
    PyMem_Free(views->items);
}

/* The caller releases `views` whether or not this succeeds. */
static bool pin(PyObject *sequence, int flags, Views *views)
{
    PyObject *tuple = PySequence_Tuple(sequence);
    if (!tuple)
        return false;
    size_t count = (size_t)PyTuple_GET_SIZE(tuple);
    views->items = PyMem_New(Py_buffer, count);
    if (!views->items)
        PyErr_NoMemory();
    for (size_t i = 0; views->items && i < count; i++, views->count++)
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(tuple, i), &views->items[i], flags) < 0)
            break;
    Py_DECREF(tuple);
    return views->items && views->count == count;
}

static bool require(bool condition, const char *message)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

static bool all_sized(const Views *views, size_t bytes, const char *message)
{
    for (size_t i = 0; i < views->count; i++)
        if (!require((size_t)views->items[i].len == bytes, message))
            return false;
    return true;
}

static bool apart(const Py_buffer *target, const Py_buffer *others, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        uintptr_t a = (uintptr_t)target->buf, b = (uintptr_t)others[i].buf;
        if (!require((a > b ? a - b : b - a) >= (size_t)target->len, "a target overlaps a buffer"))
            return false;
    }
    return true;
}

static uint8_t *contents(PyObject *bytes) { return (uint8_t *)PyBytes_AS_STRING(bytes); }

static PyObject *new_bytes(size_t size)
{
    return PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
}

/* A list of `count` unfilled bytes objects. */
static PyObject *new_outputs(size_t count, size_t size)
{
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; list && i < count; i++) {
        PyObject *item = new_bytes(size);
        if (item)
            PyList_SET_ITEM(list, i, item);
        else
            Py_CLEAR(list);
    }
    return list;
}

static bool pin_factors(PyObject *matrix, PyObject *buffers, Views *rows, Views *sources)
{
    return pin(matrix, PyBUF_SIMPLE, rows) && pin(buffers, PyBUF_SIMPLE, sources) &&
           require(sources->count && sources->count <= MAX_VECTORS && rows->count <= MAX_VECTORS,
                   "a matrix has 1 to 256 columns and at most 256 rows") &&
           all_sized(rows, sources->count, "a row needs one factor for each source") &&
           all_sized(sources, (size_t)sources->items[0].len, "the buffers differ in length");
}

static bool run_product(const Views *rows, const Views *sources, uint8_t *const *targets)
{
    const uint8_t *starts[MAX_VECTORS];
    uint8_t *matrix = PyMem_Malloc(rows->count * sources->count);
    if (!matrix)
        return PyErr_NoMemory();
    for (size_t s = 0; s < sources->count; s++) {
        starts[s] = sources->items[s].buf;
        for (size_t t = 0; t < rows->count; t++)
            matrix[s * rows->count + t] = ((const uint8_t *)rows->items[t].buf)[s];
    }
    Product product = {
        .matrix = matrix,
        .sources = starts,
        .source_count = sources->count,
        .targets = targets,
        .target_count = rows->count,
        .bytes = (size_t)sources->items[0].len,
    };
    WORK(product.bytes * sources->count, path->multiply(&product));
    PyMem_Free(matrix);
    return true;
}

static PyObject *py_multiply(PyObject *module, PyObject *args)
{
    PyObject *matrix, *inputs, *outputs;
    Views rows = {0}, sources = {0}, targets = {0};
    uint8_t *starts[MAX_VECTORS];
    bool ok = PyArg_ParseTuple(args, "OOO", &matrix, &inputs, &outputs) &&
              pin_factors(matrix, inputs, &rows, &sources) &&
              pin(outputs, PyBUF_WRITABLE, &targets) &&
              require(targets.count == rows.count, "a matrix needs one target for each row") &&
              all_sized(&targets, (size_t)sources.items[0].len, "the buffers differ in length");
    for (size_t t = 0; ok && t < targets.count; t++) {
        const Py_buffer *target = &targets.items[t];
        starts[t] = target->buf;
        ok = apart(target, sources.items, sources.count) && apart(target, targets.items, t);
    }
    ok = ok && run_product(&rows, &sources, starts);
    release(&rows);
    release(&sources);
    release(&targets);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_product(PyObject *module, PyObject *args)
{
    PyObject *matrix, *inputs, *outputs = NULL;
    Views rows = {0}, sources = {0};
    uint8_t *starts[MAX_VECTORS];
    if (PyArg_ParseTuple(args, "OO", &matrix, &inputs) &&
        pin_factors(matrix, inputs, &rows, &sources))
        outputs = new_outputs(rows.count, (size_t)sources.items[0].len);
    for (size_t t = 0; outputs && t < rows.count; t++)
        starts[t] = contents(PyList_GET_ITEM(outputs, t));
    if (outputs && !run_product(&rows, &sources, starts))
        Py_CLEAR(outputs);
    release(&rows);
    release(&sources);
    return outputs;
}

static PyObject *py_xor_into(PyObject *module, PyObject *args)
{
    Py_buffer target, source;
    if (!PyArg_ParseTuple(args, "w*y*", &target, &source))
        return NULL;
    bool ok = require(target.len == source.len, "the buffers differ in length") &&
              apart(&target, &source, 1);
    if (ok)
        WORK(target.len, xor_into(target.buf, source.buf, (size_t)target.len));
    PyBuffer_Release(&target);
    PyBuffer_Release(&source);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_signature(PyObject *module, PyObject *buffer)
{
    Py_buffer data;
    if (PyObject_GetBuffer(buffer, &data, PyBUF_SIMPLE) < 0)
        return NULL;
    PyObject *out = new_bytes(SIGNATURE_BYTES);
    if (out)
        WORK(data.len, signature(data.buf, (size_t)data.len, contents(out)));
    PyBuffer_Release(&data);
    return out;
}

static void sign_cells(const uint8_t *data, size_t bytes, size_t cell_bytes, uint8_t *out)
{
    for (size_t offset = 0; offset < bytes; offset += cell_bytes, out += SIGNATURE_BYTES)
        signature(data + offset, MIN(cell_bytes, bytes - offset), out);
}

static PyObject *py_signatures(PyObject *module, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t cell_bytes;
    PyObject *out = NULL;
    if (!PyArg_ParseTuple(args, "y*n", &data, &cell_bytes))
        return NULL;
    if (require(cell_bytes > 0, "a cell has at least one byte"))
        out = new_bytes(((size_t)data.len + cell_bytes - 1) / cell_bytes * SIGNATURE_BYTES);
    if (out)
        WORK(data.len, sign_cells(data.buf, (size_t)data.len, (size_t)cell_bytes, contents(out)));
    PyBuffer_Release(&data);
    return out;
}

static void sign_views(const Views *views, uint8_t *out)
{
    for (size_t i = 0; i < views->count; i++)
        signature(views->items[i].buf, (size_t)views->items[i].len, out + i * SIGNATURE_BYTES);
}

static PyObject *py_signature_each(PyObject *module, PyObject *buffers)
{
    Views views = {0};
    PyObject *out = NULL;
    if (pin(buffers, PyBUF_SIMPLE, &views))
        out = new_bytes(views.count * SIGNATURE_BYTES);
    size_t total_bytes = 0;
    for (size_t i = 0; i < views.count; i++)
        total_bytes += (size_t)views.items[i].len;
    if (out)
        WORK(total_bytes, sign_views(&views, contents(out)));
    release(&views);
    return out;
}

static bool add_part(uint8_t *total, PyObject *part)
{
    long long offset;
    Py_buffer sig;
    if (!PyArg_Parse(part, "(Ly*)", &offset, &sig))
        return false;
    bool ok = require(offset >= 0 && offset % 2 == 0, "an offset must be even and not negative") &&
              require(sig.len == SIGNATURE_BYTES, "a signature has 16 bytes");
    if (ok)
        signature_add(total, sig.buf, (uint64_t)offset / 2);
    PyBuffer_Release(&sig);
    return ok;
}

static PyObject *py_combine(PyObject *module, PyObject *parts)
{
    uint8_t total[SIGNATURE_BYTES] = {0};
    PyObject *iterator = PyObject_GetIter(parts), *part;
    for (bool ok = iterator; ok && (part = PyIter_Next(iterator));) {
        ok = add_part(total, part);
        Py_DECREF(part);
    }
    Py_XDECREF(iterator);
    return PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize((char *)total, SIGNATURE_BYTES);
}

static PyObject *py_scan(PyObject *module, PyObject *args)
{
    Py_buffer data, sig;
    Py_ssize_t window;
    PyObject *marks = NULL;
    if (!PyArg_ParseTuple(args, "y*ny*", &data, &window, &sig))
        return NULL;
    if (require(window > 0 && window <= data.len, "the window does not fit the data") &&
        require(sig.len == SIGNATURE_BYTES, "a signature has 16 bytes"))
        marks = new_bytes((size_t)(data.len - window + 1));
    /* Rolling is scalar work, some 32 times the cost per byte of the vector loops. */
    if (marks)
        WORK((size_t)data.len * 32,
             signature_scan(data.buf, (size_t)data.len, (size_t)window, sig.buf, contents(marks)));
    PyBuffer_Release(&data);
    PyBuffer_Release(&sig);
    return marks;
}

static PyObject *py_fingerprint_tables(PyObject *module, PyObject *args)
{
    const uint8_t *point;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &point, &size) ||
        !require(size == FINGERPRINT_BYTES, "a point has 16 bytes"))
        return NULL;
    PyObject *tables = new_bytes(sizeof(FingerprintTables));
    if (tables)
        fingerprint_tables(point, (FingerprintTables *)contents(tables));
    return tables;
}

static PyObject *py_fingerprint(PyObject *module, PyObject *args)
{
    const FingerprintTables *tables;
    Py_ssize_t size;
    Py_buffer data;
    PyObject *out = NULL;
    if (!PyArg_ParseTuple(args, "y#y*", &tables, &size, &data))
        return NULL;
    if (require(size == sizeof *tables, "these are not fingerprint tables"))
        out = new_bytes(FINGERPRINT_BYTES);
    if (out)
        WORK(data.len, fingerprint(tables, data.buf, (size_t)data.len, contents(out)));
    PyBuffer_Release(&data);
    return out;
}

static PyObject *py_fold(PyObject *module, PyObject *args)
{
    const uint8_t *point, *elements;
    Py_ssize_t size, bytes;
    if (!PyArg_ParseTuple(args, "y#y#", &point, &size, &elements, &bytes) ||
        !require(size == FINGERPRINT_BYTES && bytes % size == 0, "an element has 16 bytes"))
        return NULL;
    PyObject *out = new_bytes(FINGERPRINT_BYTES);
    if (out)
        WORK(bytes, fingerprint_fold(point, elements, (size_t)(bytes / size), contents(out)));
    return out;
}

static PyObject *py_paths(PyObject *module, PyObject *unused)
{
    PyObject *names = PyList_New(0);
    for (const Path **usable = usable_paths; names && *usable; usable++) {
        PyObject *name = PyUnicode_FromString((*usable)->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *py_select(PyObject *module, PyObject *name)
{
    for (const Path **usable = usable_paths; PyUnicode_Check(name) && *usable; usable++) {
        if (PyUnicode_CompareWithASCIIString(name, (*usable)->name) == 0) {
            path = *usable;
            Py_RETURN_NONE;
        }
    }
    return PyErr_Format(PyExc_ValueError, "no path named %R runs here", name);
}

static PyObject *py_selected(PyObject *module, PyObject *unused)
{
    return PyUnicode_FromString(path->name);
}

#define METHOD(name, flags) {#name, py_##name, flags, NULL}

static PyMethodDef methods[] = {
    METHOD(paths, METH_NOARGS),        METHOD(select, METH_O),
    METHOD(selected, METH_NOARGS),     METHOD(multiply, METH_VARARGS),
    METHOD(product, METH_VARARGS),     METHOD(xor_into, METH_VARARGS),
    METHOD(signature, METH_O),         METHOD(signatures, METH_VARARGS),
    METHOD(signature_each, METH_O),    METHOD(combine, METH_O),
    METHOD(scan, METH_VARARGS),        METHOD(fingerprint_tables, METH_VARARGS),
    METHOD(fingerprint, METH_VARARGS), METHOD(fold, METH_VARARGS),
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void)
{
    kernel_init();
    return PyModule_Create(&definition);
}
