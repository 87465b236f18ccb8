/* The packet path, without the GIL. portable.py describes each function, and the tests hold the two equal. */

#define _GNU_SOURCE
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <arpa/inet.h>
#include <errno.h>
#include <netinet/udp.h>
#include <openssl/evp.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>

#ifndef UDP_GRO /* older C libraries lack the names */
#define UDP_SEGMENT 103
#define UDP_GRO 104
#endif

enum {
    VERSION = 1,
    DATA = 1,
    KEY_SIZE = 32,
    NONCE_AT = 4,
    HEADER_SIZE = 24,
    TAG_SIZE = 16,
    OVERHEAD = HEADER_SIZE + TAG_SIZE,
    MAX_DATAGRAM = 65535,
    MAX_SEGMENTS = 64,
    MAX_CALL_BYTES = 65507,
    SLOT_BYTES = 1 << 16,
    MAX_MESSAGES = 128, /* in one system call */
};

typedef unsigned char byte;

static Py_ssize_t least(Py_ssize_t a, Py_ssize_t b) { return a < b ? a : b; }

static Py_ssize_t count_parts(Py_ssize_t length, Py_ssize_t size) { return length ? (length - 1) / size + 1 : 1; }

static void put(byte *at, int size, uint64_t value) {
    for (int index = size - 1; index >= 0; index--, value >>= 8) at[index] = (byte)value;
}

static uint64_t get(const byte *at, int size) {
    uint64_t value = 0;
    for (int index = 0; index < size; index++) value = value << 8 | at[index];
    return value;
}

/* Trains from Python, whose bytes stay put until they are released */

typedef struct {
    Py_buffer view;
    Py_ssize_t size;
} Train;

typedef struct {
    Train *all;
    Py_ssize_t count, datagrams;
} Trains;

static void release_trains(Trains *trains) {
    for (Py_ssize_t index = 0; index < trains->count; index++) PyBuffer_Release(&trains->all[index].view);
    PyMem_Free(trains->all);
}

static bool hold_train(PyObject *pair, Trains *trains) {
    Train *train = &trains->all[trains->count];
    if (!PyArg_ParseTuple(pair, "y*n", &train->view, &train->size)) return false;
    trains->count++;
    if (train->size < 1 || train->size > MAX_DATAGRAM) {
        PyErr_SetString(PyExc_ValueError, "a datagram has 1 to 65,535 bytes");
        return false;
    }
    trains->datagrams += count_parts(train->view.len, train->size);
    return true;
}

static bool hold_trains(PyObject *sequence, Trains *trains) {
    PyObject *pairs = PySequence_Tuple(sequence);
    if (!pairs) return false;
    Py_ssize_t count = PyTuple_Size(pairs);
    *trains = (Trains){PyMem_Calloc(count + 1, sizeof(Train)), 0, 0};
    bool held = trains->all || PyErr_NoMemory();
    for (Py_ssize_t index = 0; held && index < count; index++) held = hold_train(PyTuple_GetItem(pairs, index), trains);
    Py_DECREF(pairs);
    if (!held) release_trains(trains);
    return held;
}

/* Sealing and opening */

/* Each call has its own, so that threads can work on one stream at once. */
static EVP_CIPHER_CTX *new_cipher(const char *key, Py_ssize_t key_size, int encrypting) {
    if (key_size != KEY_SIZE) {
        PyErr_SetString(PyExc_ValueError, "a key has 32 bytes");
        return NULL;
    }
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    if (!cipher || !EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, (const byte *)key, NULL, encrypting)) {
        EVP_CIPHER_CTX_free(cipher);
        PyErr_SetString(PyExc_RuntimeError, "OpenSSL does not offer AES-256-GCM");
        return NULL;
    }
    return cipher;
}

static bool run_cipher(EVP_CIPHER_CTX *cipher, const byte *header, const byte *in, byte *out, int length) {
    int done;
    return EVP_CipherInit_ex(cipher, NULL, NULL, NULL, header + NONCE_AT, -1) > 0 &&
           EVP_CipherUpdate(cipher, NULL, &done, header, HEADER_SIZE) > 0 &&
           (!length || EVP_CipherUpdate(cipher, out, &done, in, length) > 0);
}

static bool encrypt_one(EVP_CIPHER_CTX *cipher, byte *datagram, const byte *body, int length) {
    byte *tag = datagram + HEADER_SIZE + length;
    int done;
    return run_cipher(cipher, datagram, body, datagram + HEADER_SIZE, length) &&
           EVP_CipherFinal_ex(cipher, tag, &done) > 0 &&
           EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_GET_TAG, TAG_SIZE, tag) > 0;
}

static bool decrypt_one(EVP_CIPHER_CTX *cipher, const byte *datagram, byte *body, int length) {
    byte tag[TAG_SIZE];
    int done;
    memcpy(tag, datagram + HEADER_SIZE + length, TAG_SIZE);
    return run_cipher(cipher, datagram, datagram + HEADER_SIZE, body, length) &&
           EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_SET_TAG, TAG_SIZE, tag) > 0 &&
           EVP_CipherFinal_ex(cipher, tag, &done) > 0;
}

static PyObject *seal(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *key;
    Py_ssize_t key_size, payload;
    byte kind;
    unsigned int stream;
    unsigned short origin;
    unsigned long long number, offset;
    Py_buffer data;
    if (!PyArg_ParseTuple(arguments, "y#bIHKKy*n", &key, &key_size, &kind, &stream, &origin, &number, &offset, &data,
                          &payload))
        return NULL;
    PyObject *train = NULL;
    EVP_CIPHER_CTX *cipher = NULL;
    if (payload < 1 || payload > MAX_DATAGRAM - OVERHEAD || data.len > PY_SSIZE_T_MAX / (OVERHEAD + 2)) {
        PyErr_SetString(PyExc_ValueError, "those bodies do not fit in datagrams");
    } else if ((cipher = new_cipher(key, key_size, 1))) {
        train = PyBytes_FromStringAndSize(NULL, data.len + count_parts(data.len, payload) * OVERHEAD);
    }
    if (train) {
        byte *datagram = (byte *)PyBytes_AsString(train);
        Py_ssize_t at = 0;
        bool sealed;
        Py_BEGIN_ALLOW_THREADS
        do {
            int length = (int)least(payload, data.len - at);
            datagram[0] = VERSION;
            datagram[1] = kind;
            put(datagram + 2, 4, stream);
            put(datagram + 6, 2, origin);
            put(datagram + 8, 8, number++);
            put(datagram + 16, 8, offset + at);
            sealed = encrypt_one(cipher, datagram, (const byte *)data.buf + at, length);
            datagram += length + OVERHEAD;
            at += length;
        } while (sealed && at < data.len);
        Py_END_ALLOW_THREADS
        if (!sealed) {
            Py_CLEAR(train);
            PyErr_SetString(PyExc_RuntimeError, "OpenSSL failed to seal a datagram");
        }
    }
    EVP_CIPHER_CTX_free(cipher);
    PyBuffer_Release(&data);
    return train;
}

typedef struct {
    const byte *datagram;
    uint64_t number, offset;
    int kind, origin, length; /* of its body */
    bool after_drop, genuine;
    PyObject *bodies; /* of the run that it starts, if all of that proves genuine */
    byte *body;
} Packet;

/* Where the run that starts at `first` ends. Before any is opened, all count as genuine. */
static Packet *end_of_run(Packet *first, const Packet *limit) {
    Packet *next = first + 1;
    for (const Packet *last = first; first->kind == DATA && next < limit; last = next++) {
        bool follows = next->genuine && !next->after_drop && next->kind == DATA && next->origin == first->origin &&
                       next->number > last->number && next->number - last->number == 1 &&
                       next->offset > last->offset && next->offset - last->offset == (uint64_t)first->length;
        if (!follows || last->length != first->length || !next->length || next->length > first->length) break;
    }
    return next;
}

static Py_ssize_t length_of_run(const Packet *first, const Packet *end) {
    return (Py_ssize_t)first->length * (end - first - 1) + end[-1].length;
}

/* Reads the headers, and returns the end of the packets that are worth opening. */
static Packet *list_packets(const Trains *trains, uint64_t stream, Packet *next, Py_ssize_t *truncated,
                            Py_ssize_t *stray) {
    for (const Train *train = trains->all; train < trains->all + trains->count; train++) {
        Py_ssize_t at = 0;
        do {
            const byte *datagram = (const byte *)train->view.buf + at;
            int size = (int)least(train->size, train->view.len - at);
            if (size < OVERHEAD || datagram[0] != VERSION || get(datagram + 2, 4) != stream) {
                ++*(size < OVERHEAD ? truncated : stray);
                next->after_drop = true;
                continue;
            }
            next->datagram = datagram;
            next->kind = datagram[1];
            next->origin = (int)get(datagram + 6, 2);
            next->number = get(datagram + 8, 8);
            next->offset = get(datagram + 16, 8);
            next->length = size - OVERHEAD;
            next++->genuine = true;
        } while ((at += train->size) < train->view.len);
    }
    return next;
}

/* Gives each run one object, so that its bodies are decrypted into their last place. */
static bool place_bodies(Packet *packet, const Packet *limit) {
    while (packet < limit) {
        const Packet *end = end_of_run(packet, limit);
        if (!(packet->bodies = PyBytes_FromStringAndSize(NULL, length_of_run(packet, end)))) return false;
        for (byte *body = (byte *)PyBytes_AsString(packet->bodies); packet < end; body += packet++->length)
            packet->body = body;
    }
    return true;
}

/* A run that a forgery has cut short, or has moved, is copied. */
static PyObject *bodies_of(const Packet *first, const Packet *end, const Packet *limit) {
    bool in_place = first->bodies && (end == limit || end->bodies);
    for (const Packet *packet = first + 1; packet < end; packet++) in_place &= !packet->bodies;
    if (in_place) return Py_NewRef(first->bodies);
    PyObject *bodies = PyBytes_FromStringAndSize(NULL, length_of_run(first, end));
    for (char *at = bodies ? PyBytes_AsString(bodies) : NULL; at && first < end; at += first++->length)
        memcpy(at, first->body, first->length);
    return bodies;
}

static PyObject *list_runs(Packet *packet, const Packet *limit, Py_ssize_t *forged) {
    PyObject *runs = PyList_New(0);
    while (runs && packet < limit) {
        if (!packet->genuine) {
            ++*forged;
            packet++;
            continue;
        }
        Packet *end = end_of_run(packet, limit);
        PyObject *run = Py_BuildValue("iiKKNi", packet->kind, packet->origin, (unsigned long long)packet->number,
                                      (unsigned long long)packet->offset, bodies_of(packet, end, limit), packet->length);
        if (!run || PyList_Append(runs, run)) Py_CLEAR(runs);
        Py_XDECREF(run);
        packet = end;
    }
    return runs;
}

static PyObject *unseal(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *key;
    Py_ssize_t key_size, truncated = 0, stray = 0, forged = 0;
    unsigned int stream;
    PyObject *sequence, *runs = NULL;
    Trains trains;
    if (!PyArg_ParseTuple(arguments, "y#IO", &key, &key_size, &stream, &sequence) || !hold_trains(sequence, &trains))
        return NULL;
    EVP_CIPHER_CTX *cipher = new_cipher(key, key_size, 0);
    Packet *packets = cipher ? PyMem_Calloc(trains.datagrams + 1, sizeof(Packet)) : NULL;
    if (packets) {
        Packet *limit = list_packets(&trains, stream, packets, &truncated, &stray);
        if (place_bodies(packets, limit)) {
            Py_BEGIN_ALLOW_THREADS
            for (Packet *packet = packets; packet < limit; packet++)
                packet->genuine = decrypt_one(cipher, packet->datagram, packet->body, packet->length);
            Py_END_ALLOW_THREADS
            runs = list_runs(packets, limit, &forged);
        }
        for (Packet *packet = packets; packet < limit; packet++) Py_XDECREF(packet->bodies);
    } else if (cipher) {
        PyErr_NoMemory();
    }
    PyMem_Free(packets);
    EVP_CIPHER_CTX_free(cipher);
    release_trains(&trains);
    return runs ? Py_BuildValue("Nnnn", runs, truncated, stray, forged) : NULL;
}

/* Sending and receiving */

typedef struct {
    struct mmsghdr messages[MAX_MESSAGES];
    struct iovec parts[MAX_MESSAGES];
    struct {
        _Alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(int))];
    } notes[MAX_MESSAGES];
    int count;
} Batch;

static struct msghdr *add_message(Batch *batch, void *data, size_t length) {
    int index = batch->count++;
    batch->parts[index] = (struct iovec){data, length};
    batch->messages[index].msg_hdr = (struct msghdr){
        .msg_iov = &batch->parts[index],
        .msg_iovlen = 1,
        .msg_control = memset(&batch->notes[index], 0, sizeof batch->notes[index]),
    };
    return &batch->messages[index].msg_hdr;
}

/* Returns 0 or an errno. */
static int send_batch(int descriptor, Batch *batch) {
    for (int at = 0; at < batch->count;) {
        int sent = sendmmsg(descriptor, batch->messages + at, batch->count - at, 0);
        if (sent < 0 && errno != EINTR) return errno;
        at += sent < 0 ? 0 : sent;
    }
    batch->count = 0;
    return 0;
}

static int send_trains(int descriptor, struct sockaddr_in *to, const Trains *trains, bool segmenting) {
    Batch batch;
    batch.count = 0;
    for (const Train *train = trains->all; train < trains->all + trains->count; train++) {
        Py_ssize_t segments = segmenting ? least(MAX_SEGMENTS, MAX_CALL_BYTES / train->size) : 1;
        Py_ssize_t step = train->size * (segments ? segments : 1);
        for (Py_ssize_t at = 0; at < train->view.len; at += step) {
            Py_ssize_t length = least(step, train->view.len - at);
            struct msghdr *message = add_message(&batch, (char *)train->view.buf + at, length);
            message->msg_name = to;
            message->msg_namelen = sizeof *to;
            if (length > train->size) {
                uint16_t size = (uint16_t)train->size;
                message->msg_controllen = CMSG_SPACE(sizeof size);
                struct cmsghdr *note = message->msg_control;
                note->cmsg_len = CMSG_LEN(sizeof size);
                note->cmsg_level = SOL_UDP;
                note->cmsg_type = UDP_SEGMENT;
                memcpy(CMSG_DATA(note), &size, sizeof size);
            }
            int error = batch.count == MAX_MESSAGES ? send_batch(descriptor, &batch) : 0;
            if (error) return error;
        }
    }
    return send_batch(descriptor, &batch);
}

static PyObject *raise_errno(int error) {
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *send_(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int descriptor, segmenting, error;
    const char *address;
    unsigned short port;
    PyObject *sequence;
    Trains trains;
    if (!PyArg_ParseTuple(arguments, "isHOp", &descriptor, &address, &port, &sequence, &segmenting)) return NULL;
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(port)};
    if (inet_pton(AF_INET, address, &to.sin_addr) != 1) return raise_errno(EINVAL);
    if (!hold_trains(sequence, &trains)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    error = send_trains(descriptor, &to, &trains, segmenting);
    Py_END_ALLOW_THREADS
    release_trains(&trains);
    return error ? raise_errno(error) : Py_NewRef(Py_None);
}

typedef struct {
    Py_ssize_t start, end, size;
} Place;

static Py_ssize_t datagram_size(struct mmsghdr *message) {
    int size = (int)message->msg_len;
    for (struct cmsghdr *note = CMSG_FIRSTHDR(&message->msg_hdr); note; note = CMSG_NXTHDR(&message->msg_hdr, note))
        if (note->cmsg_level == SOL_UDP && note->cmsg_type == UDP_GRO) memcpy(&size, CMSG_DATA(note), sizeof size);
    return size > 0 ? size : 1;
}

/* Lone datagrams move up to the train before them, so that Python sees few trains even without offload. */
static int find_trains(Batch *batch, int count, char *buffer, Place *places) {
    int found = 0;
    for (int index = 0; index < count; index++) {
        Py_ssize_t start = (Py_ssize_t)index * SLOT_BYTES, length = batch->messages[index].msg_len;
        Py_ssize_t size = datagram_size(&batch->messages[index]);
        Place *last = found ? &places[found - 1] : NULL;
        if (last && length == size && size <= last->size && last->end > last->start &&
            (last->end - last->start) % last->size == 0) {
            memmove(buffer + last->end, buffer + start, length);
            last->end += length;
        } else {
            places[found++] = (Place){start, start + length, size};
        }
    }
    return found;
}

static PyObject *receive(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int descriptor, count, found, error;
    Py_buffer buffer;
    Batch batch;
    Place places[MAX_MESSAGES];
    if (!PyArg_ParseTuple(arguments, "iw*", &descriptor, &buffer)) return NULL;
    for (batch.count = 0; batch.count < least(MAX_MESSAGES, buffer.len / SLOT_BYTES);) {
        char *slot = (char *)buffer.buf + (size_t)batch.count * SLOT_BYTES;
        add_message(&batch, slot, SLOT_BYTES)->msg_controllen = sizeof batch.notes[0];
    }
    Py_BEGIN_ALLOW_THREADS
    count = recvmmsg(descriptor, batch.messages, batch.count, MSG_DONTWAIT, NULL);
    error = count < 0 && errno != EAGAIN && errno != EINTR ? errno : 0;
    found = find_trains(&batch, count, buffer.buf, places);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&buffer);
    PyObject *list = error ? raise_errno(error) : PyList_New(found);
    for (int index = 0; list && index < found; index++) {
        PyObject *place = Py_BuildValue("nnn", places[index].start, places[index].end, places[index].size);
        if (!place || PyList_SetItem(list, index, place)) Py_CLEAR(list);
    }
    return list ? Py_BuildValue("NN", list, PyBool_FromLong(count == batch.count)) : NULL;
}

static PyMethodDef functions[] = {
    {"seal", seal, METH_VARARGS, NULL},
    {"unseal", unseal, METH_VARARGS, NULL},
    {"send", send_, METH_VARARGS, NULL},
    {"receive", receive, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "native", .m_methods = functions};

PyMODINIT_FUNC PyInit_native(void) { return PyModuleDef_Init(&module); }
